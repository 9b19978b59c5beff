"""Runs in the system's Python, which has QGIS: opens a project, draws each layer, and moves a site. Prints JSON."""

import json
import os
import sys


def sign_in(core, login, password):
    """Does what a user does: stores the login once, and types it where QGIS asks."""

    class Typist(core.QgsCredentials):
        def request(self, *_):
            return True, login, password

    typist, manager, stored = Typist(), core.QgsApplication.authManager(), core.QgsAuthMethodConfig("Basic")
    typist.setInstance(typist)
    stored.setId("bissoil")
    stored.setName("soil")
    stored.setConfigMap({"username": login, "password": password})
    assert manager.setMasterPassword("master", True) and manager.storeAuthenticationConfig(stored)[0]
    return typist


def main(project_file, picture, *others):
    from qgis import core
    from qgis.PyQt.QtCore import QSize
    from qgis.PyQt.QtGui import QColor

    application = core.QgsApplication([], False)
    application.initQgis()
    application.messageLog().messageReceived.connect(lambda text, *_: print(text, file=sys.stderr))
    if login := os.environ.get("LOGIN"):
        asked = sign_in(core, login, os.environ["PASSWORD"])  # noqa: F841  # QGIS keeps no reference to it
    project, report = core.QgsProject.instance(), {}
    assert project.read(project_file)
    tree = project.layerTreeRoot()

    def drawn(layers, side):
        settings = core.QgsMapSettings()
        settings.setLayers(layers)
        settings.setDestinationCrs(project.crs())
        settings.setTransformContext(project.transformContext())
        settings.setExtent(area)
        settings.setOutputSize(QSize(side, side))
        settings.setBackgroundColor(QColor("white"))
        job = core.QgsMapRendererSequentialJob(settings)
        job.start()
        job.waitForFinished()
        return job.renderedImage()

    sites = project.mapLayersByName("Sites")[0]
    area = project.mapLayersByName("mean")[0].extent()
    area.scale(1.05)
    layers = {f"{node.parent().name()}/{node.name()}": node.layer() for node in tree.findLayers()}
    for provider, source in (argument.split("=", 1) for argument in others):
        kind = core.QgsRasterLayer if provider in ("gdal", "wms") else core.QgsVectorLayer
        layers[f"{provider} {source}"] = kind(source, "other", provider)
    for name, layer in layers.items():
        image = drawn([layer], 200)
        colours = {image.pixel(x, y) for x in range(200) for y in range(200)}
        report[name] = {"is_valid": layer.isValid(), "colours": len(colours), "crs": layer.crs().authid()}
        report[name]["renderer"] = layer.renderer() and layer.renderer().type()
        if isinstance(layer, core.QgsVectorLayer):
            report[name]["features"] = sum(1 for _ in layer.getFeatures())
        else:
            report[name]["value"] = layer.dataProvider().sample(core.QgsPointXY(201_005, 498_995), 1)[0]
    drawn([sites, *project.mapLayersByName("fields"), *tree.checkedLayers()[1:]], 560).save(picture)

    site, attempts = next(sites.getFeatures("site = '1'")), []
    for x, y in ((201_000, 499_000), (5.1, 52.1)):
        sites.startEditing()
        sites.changeGeometry(site.id(), core.QgsGeometry.fromPointXY(core.QgsPointXY(x, y)))
        attempts.append([sites.commitChanges(), " ".join(sites.commitErrors())])
        sites.rollBack()
    print(json.dumps({"layers": report, "moves": attempts}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
    os._exit(0)  # QGIS may crash while Python frees its objects

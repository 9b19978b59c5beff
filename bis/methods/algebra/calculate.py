"""A map from other maps by arithmetic, with its units checked and their uncertainty carried through."""

from dataclasses import replace
from typing import Annotated, ClassVar, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from bis.errors import BisError, listing
from bis.messages import Note, Option
from bis.methods.algebra.calculation import Calculation, Constant, Operand
from bis.methods.algebra.depth_range import layer_for_ranges, map_of_range
from bis.methods.algebra.expression_units import with_units
from bis.methods.algebra.expressions import Tree, check_names, parsed
from bis.methods.algebra.operands import Operands
from bis.methods.base.parameters import Depth, JobName, Keys, Product, note_product, product_of
from bis.methods.base.result import Result
from bis.methods.pipeline.fitted import FittedMap
from bis.methods.pipeline.method import OnOneScale
from bis.methods.pipeline.refitting import fitted_again, is_map
from bis.methods.pipeline.surface import read_surface
from bis.methods.pipeline.training import Training
from bis.soil.properties import Property
from bis.soil.subjects import Subject
from bis.store.jobs.inputs import Inputs
from bis.store.products.product_versions import Version


def _note_input(name: str, info: ValidationInfo) -> str:
    """Until the job runs, it is not known whether a name is a job's or a raster's."""
    if "/" not in name:
        note_product(product_of(name, "*"), info)
    return note_product(name, info)


class RangeOfMap(Keys):
    """A finished job's map for any range of depths."""

    map: JobName
    """A map job that has `depth` or `depths`. If it has several years or properties, a layer of means of one."""
    depth: Depth
    """Top and bottom in cm."""


class Parameters(OnOneScale):
    expression: Annotated[str, Field(min_length=1, max_length=500)]
    """Arithmetic on the names of the inputs, with + - * / **, comparisons, abs, sqrt, exp, log, log10, min(a, b),
    max(a, b) and where(test, yes, no).
    """
    inputs: Annotated[
        dict[str, Annotated[str, Field(min_length=1), AfterValidator(_note_input)] | Constant | RangeOfMap],
        Field(max_length=20),
    ]
    """For each name a map job, a raster, or a constant such as {value = 0.12, sd = 0.02, unit = "g/cm3"}. A job and
    its layer `mean` bring their uncertainty. Any other raster counts as exact. {map = "clay", depth = [0, 40]} is a
    job's mean over any range of depths.
    """
    unit: Annotated[str, Field(min_length=1)]
    """The unit of the result, to which it is converted."""
    check_units: bool = True
    """False takes the inputs as plain numbers, as an empirical formula does."""
    grid: Product | None = None
    """The raster whose cells are mapped. By default the input with the finest cells."""

    # A calculation has no points of its own. As constants of the class, these two are no keys.
    depths: ClassVar[None] = None  # type: ignore[misc]
    evaluate: ClassVar[bool] = False  # type: ignore[misc]

    @model_validator(mode="after")
    def _is_arithmetic(self) -> Self:
        try:
            check_names(parsed(self.expression), self.inputs)
        except BisError as error:
            raise ValueError(str(error)) from error
        if all(isinstance(source, Constant) for source in self.inputs.values()):
            raise ValueError("At least one of the inputs must be a job or a raster.")
        return self

    def read(self, inputs: Inputs, result: Result) -> Operands:
        ranges = {name: source for name, source in sorted(self.inputs.items()) if isinstance(source, RangeOfMap)}
        rasters = {
            name: _raster(inputs, source) for name, source in sorted(self.inputs.items()) if isinstance(source, str)
        }
        # One of the job's layers stands for a range, in its unit, its grid and where it is applicable.
        layers = rasters | {name: layer_for_ranges(inputs, source.map) for name, source in ranges.items()}
        tree = self._in_units(inputs, layers, result) if self.check_units else parsed(self.expression)
        masks = [mask for raster in sorted(set(layers.values())) if (mask := _applicable(inputs, raster))]
        grid = self.grid or min(layers.values(), key=lambda raster: inputs.grid(raster).cell_area)
        surface = read_surface(inputs, grid, [*rasters.values(), *masks], result)

        operands = {
            name: Operand(f"{inputs.job}: {name}", constant=constant) for name, constant in self._constants().items()
        }
        maps: dict[str, FittedMap] = {}
        for name, raster in rasters.items():
            identity = str(inputs.version(raster))
            if not _states_uncertainty(inputs, raster):
                operands[name] = Operand(identity, raster)
                continue
            if identity not in maps:
                maps[identity] = fitted_again(inputs, raster)
            operands[name] = Operand.of_map(identity, maps[identity], raster)
        for name, source in ranges.items():
            identity, fitted = map_of_range(inputs, layers[name], (source.depth[0], source.depth[1]))
            operands[name] = Operand.of_map(identity, maps.setdefault(identity, fitted))
        if exact := sorted(name for name in rasters if not operands[name].is_uncertain):
            cause = f"No uncertainty is stated for {listing(exact)}, so the limits leave that error out."
            result.notes.append(Note(cause))
        return Operands.of(tree, operands, maps, Property(inputs.job, self.unit), surface, masks)

    def subject(self, training: Training, inputs: Inputs) -> Subject:
        """A calculation on one range of depths is of that range."""
        depths = {tuple(source.depth) for source in self.inputs.values() if isinstance(source, RangeOfMap)}
        if len(depths) != 1 or any(isinstance(source, str) for source in self.inputs.values()):
            return super().subject(training, inputs)
        ((top_cm, bottom_cm),) = depths
        return replace(super().subject(training, inputs), depth_cm=(top_cm, bottom_cm))

    def _constants(self) -> dict[str, Constant]:
        return {name: source for name, source in self.inputs.items() if isinstance(source, Constant)}

    def _in_units(self, inputs: Inputs, rasters: dict[str, str], result: Result) -> Tree:
        """The expression, with the conversions that its inputs and its result need."""
        stated = {name: _unit_of(inputs.version(raster)) for name, raster in rasters.items()}
        stated |= {name: constant.unit for name, constant in self._constants().items()}
        known = {name: unit for name, unit in sorted(stated.items()) if unit}
        if lacking := sorted(stated.keys() - known.keys()):
            if set(known.values()) - {"1"}:
                raise BisError(
                    f"No unit is known for {listing(rasters[name] for name in lacking)}, so the other inputs cannot be "
                    "converted to match.",
                    "Load it again with " + Option("unit") + ', which is "1" for a plain number. Or set '
                    "check_units = false.",
                )
            result.notes.append(Note(f"No input has a unit, so the result is taken to be in {self.unit} as it stands."))
            return parsed(self.expression)
        of_properties = [name for name, raster in rasters.items() if _is_in_unit_of_property(inputs, raster)]
        tree = with_units(parsed(self.expression), known, self.unit, of_properties)
        if set(known.values()) != {self.unit}:
            input_units = listing((f"{name} in {unit}" for name, unit in known.items()), 20)
            result.notes.append(Note(f"The result was converted to {self.unit}, from {input_units}."))
        return tree

    def fit(self, training: Training) -> Calculation:
        assert isinstance(training, Operands)
        return training.calculation()


def _raster(inputs: Inputs, reference: str) -> str:
    """The raster that an input names. A job stands for its mean."""
    mean = product_of(reference, "mean")
    if "/" in reference or not inputs.has(mean):
        return reference
    if inputs.has(reference):
        raise BisError(
            f"'{reference}' names both a job and a loaded product.", f"Write '{mean}', or rename the product."
        )
    return mean


def _unit_of(raster: Version) -> str | None:
    """Classes are plain numbers, and so is what a job has given no unit, such as an index."""
    return raster.content.unit or ("1" if raster.content.is_categorical or raster.run_id else None)


def _is_in_unit_of_property(inputs: Inputs, raster: str) -> bool:
    """Whether a map method made the raster from observations. A calculation has whatever unit its job asked for."""
    return is_map(inputs, raster) and inputs.making_of(raster)["method"] != "calculate"


def _applicable(inputs: Inputs, raster: str) -> str | None:
    """The layer `applicable` that goes with a raster, if there is one."""
    version = inputs.version(raster)
    name, at_sign, number = raster.partition("@")
    sister = f"{name.partition('/')[0]}/applicable{version.suffix}{at_sign}{number}"
    return sister if version.run_id and inputs.has(sister) else None


def _states_uncertainty(inputs: Inputs, raster: str) -> bool:
    content = inputs.version(raster).content
    return content.subject.statistic == "mean" and bool(content.details.get("uncertainty")) and is_map(inputs, raster)

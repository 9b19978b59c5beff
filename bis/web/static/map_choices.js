// The bar above the map: which map, which of its layers, and what is shown with it.
import { fullNameOf, jobOf, layerOf, mapOf, nameOf, whereAndWhen } from "./catalogue.js";
import { box, choice, field, h, options, tick, unique, words } from "./dom.js";
import { here } from "./server.js";

const optionGroup = (label, list, chosen) => list.length > 0 && h("optgroup", { label }, options(list, chosen));

// `shown` has the `product` as the overview lists it, which is missing for the sites alone, its `version`, and what
// the server says of that `layer`. `change` takes the new parts of the page's address.
export function mapChoices(maps, { product, version, layer }, change) {
  const { beside, polygons, sites } = here().query;
  const entry = product && maps.find(({ key }) => key === mapOf(product));
  const all = maps.flatMap(({ layers }) => layers);
  const listed = (reference) => all.find(({ name }) => name === reference.split("@")[0]);
  const select = (changes, ...children) =>
    h("select", { onchange: ({ target }) => change(changes(target.value)) }, children);

  function mapChoice() {
    const among = (isMade) =>
      maps.filter(({ main }) => Boolean(jobOf(main)) === isMade).map(({ key, title }) => [key, title]);
    const changes = (key) => {
      const name = maps.find((map) => map.key === key)?.main.name ?? "sites";
      return { product: name, beside: null, view: null };
    };
    return select(
      changes,
      options([["", "The sites alone"]], entry?.key ?? ""),
      optionGroup("Made here", among(true), entry?.key),
      optionGroup("Loaded", among(false), entry?.key),
    );
  }

  function layerChoice() {
    const groups = unique(entry.layers.map(whereAndWhen));
    const text = (other) => words(layerOf(other)) + (other.latest == null ? ` (version ${other.versions[0]})` : "");
    const of = (group) =>
      entry.layers.filter((other) => whereAndWhen(other) === group).map((other) => [other.name, text(other)]);
    // A layer of the same run is meant, as far as that run has it.
    const isEarlier = product.latest != null && +version !== product.latest;
    const changes = (name) => ({
      product: isEarlier && listed(name).versions.includes(+version) ? `${name}@${version}` : name,
      beside: null,
    });
    if (groups.length === 1) return select(changes, options(of(groups[0]), product.name));
    return select(
      changes,
      groups.map((group) => optionGroup(group || "The whole job", of(group), product.name)),
    );
  }

  // The depths and years at which the same property was mapped. A switch keeps the other of the two if it can.
  function switchOf(label, key, orderKey, keptKey) {
    const related = [...(layer.related ?? [])];
    const settingOf = (map) => map[key] ?? "none";
    const settings = unique([...related].sort((first, second) => first[orderKey] - second[orderKey]).map(settingOf));
    const nearness = (map) => 2 * (map[keptKey] === layer[keptKey]) + map.product.startsWith(`${layer.job}/`);
    related.sort((first, second) => nearness(second) - nearness(first));
    const changes = (setting) => ({ product: related.find((map) => settingOf(map) === setting).product, beside: null });
    return settings.length > 1 && field(label, select(changes, options(settings, settingOf(layer))));
  }

  function besideChoice() {
    const limits = layer.uncertainty.filter(listed).map((reference) => [reference, words(layerOf(listed(reference)))]);
    const versions = product.versions
      .filter((number) => number !== +version)
      .map((number) => [`${product.name}@${number}`, `Version ${number}`]);
    const related = (layer.related ?? []).map((map) => map.product);
    const others = unique([...related, ...maps.map(({ main }) => main.name)])
      .filter((name) => name !== product.name && listed(name)?.latest != null)
      .map((name) => [name, fullNameOf(listed(name))]);
    const isOffered = [...limits, ...versions, ...others].some(([reference]) => reference === beside);
    return select(
      (reference) => ({ beside: reference }),
      options(
        [["", "Nothing"], ...(beside && !isOffered ? [[beside, nameOf(listed(beside) ?? { name: beside })]] : [])],
        beside,
      ),
      optionGroup("Its uncertainty", limits, beside),
      optionGroup("Its other versions", versions, beside),
      optionGroup("Other maps", others, beside),
    );
  }

  const outlines = all.filter(({ kind, latest }) => kind === "map" && latest).map((map) => [map.name, fullNameOf(map)]);
  const withSites = box(sites || !product, {
    disabled: !product,
    onchange: () => change({ sites: withSites.checked }),
  });
  const toVersion = ({ target }) => change({ product: `${product.name}@${target.value}`, beside: null });
  const toOutlines = ({ target }) => change({ polygons: target.value, polygon: null });
  return [
    field("Map", mapChoice()),
    entry?.layers.length > 1 && field("Layer", layerChoice()),
    switchOf("Depth", "depth", "top_cm", "years"),
    switchOf("Years", "years", "first_year", "depth"),
    product?.versions.length > 1 && field("Version", choice(product.versions, version, { onchange: toVersion })),
    product && field("Beside it", besideChoice()),
    outlines.length > 0 && field("Outlines", choice([["", "None"], ...outlines], polygons, { onchange: toOutlines })),
    tick("Show the sites", withSites),
  ];
}

// The cells of a published raster, fetched tile by tile. bis/formats/gis/value_tiles.py has the format.
const SIDE = 256;
const MOST_KEPT = 200;
const kept = new Map();

async function fetched(address) {
  const response = await fetch(address);
  // A tile without data has no file. Some hosts then refuse, and some answer with a page.
  if ([403, 404].includes(response.status) || response.headers.get("Content-Type")?.includes("html")) return null;
  if (!response.ok) throw new Error(`${address} could not be fetched.`);
  const bytes = response.body.pipeThrough(new DecompressionStream("deflate"));
  return new Float32Array(await new Response(bytes).arrayBuffer());
}

function tile(address) {
  const cells = kept.get(address) ?? fetched(address);
  kept.delete(address);
  kept.set(address, cells);
  cells.catch(() => kept.delete(address));
  if (kept.size > MOST_KEPT) kept.delete(kept.keys().next().value);
  return cells;
}

const polynomial = (weights, x) => weights.reduceRight((sum, weight) => sum * x + weight, 0);

// A function from a longitude along one latitude to its [column, row] in the raster, or null outside its box.
export function along(latitude, { box: [[south, west], [north, east]], column, row }) {
  const v = (2 * (latitude - south)) / (north - south) - 1;
  const [ofColumn, ofRow] = [column, row].map((weights) => weights.map((inV) => polynomial(inV, v)));
  return (longitude) => {
    const u = (2 * (longitude - west)) / (east - west) - 1;
    return Math.max(Math.abs(u), Math.abs(v)) > 1.01 ? null : [polynomial(ofColumn, u), polynomial(ofRow, u)];
  };
}

// The values at some [column, row], from the tiles of one step. They are NaN where there is none.
export async function valuesAt(places, tiles, { width, height }, step = 1) {
  const values = new Float32Array(places.length).fill(NaN);
  const byTile = new Map();
  places.forEach((place, index) => {
    if (!place || place[0] < 0 || place[1] < 0 || place[0] >= width || place[1] >= height) return;
    const [column, row] = [Math.floor(place[0] / step), Math.floor(place[1] / step)];
    const name = `${Math.floor(row / SIDE)}_${Math.floor(column / SIDE)}`;
    if (!byTile.has(name)) byTile.set(name, []);
    byTile.get(name).push(index, (row % SIDE) * SIDE + (column % SIDE));
  });
  const fill = async ([name, pairs]) => {
    const cells = await tile(`${tiles}/${step}/${name}.bin`);
    for (let pair = 0; cells && pair < pairs.length; pair += 2) values[pairs[pair]] = cells[pairs[pair + 1]];
  };
  await Promise.all([...byTile].map(fill));
  return values;
}

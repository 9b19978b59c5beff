// Requests to the API, and the page's own address, which holds the user's choices.
import { guarded, h, say } from "./dom.js";

const POLL_MS = 700;

// `status` is that of the answer, or 0 if none came.
class RequestError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}
const CUT_OFF = "The server cannot be reached. Check your connection, and try again.";
const isPassing = (error) => [0, 502, 503, 504].includes(error.status);
const cutOff = () => Promise.reject(new RequestError(CUT_OFF, 0));

async function answer(request) {
  const response = await request.catch(cutOff);
  if (response.status === 401) location.reload();
  if (response.ok) return response;
  const failure =
    response.status > 500 ? CUT_OFF : "The server failed. Its administrator can find the cause in its log.";
  throw new RequestError((await response.json().catch(() => ({}))).error ?? failure, response.status);
}

function queryText(query) {
  const parameters = new URLSearchParams();
  for (const [name, values] of Object.entries(query))
    for (const value of [values].flat()) {
      const isLeftOut = value == null || value === "" || value === false;
      if (!isLeftOut) parameters.append(name, value);
    }
  return parameters.toString();
}
export const address = (route, query = {}) => `/api/${route}?${queryText(query)}`;
export const get = async (route, query) => (await answer(fetch(address(route, query)))).json().catch(cutOff);
const send = async (route, body, query) =>
  (await answer(fetch(address(route, query), { method: "POST", body }))).json();
export const post = (route, body, query) => send(route, JSON.stringify(body), query);
export const upload = async (file, name = file.name, beside = undefined) =>
  (await send("upload", file, beside ? { name, beside } : { name })).file;
// An upload's name starts with a key of its own, which means nothing to a person.
export const shownName = (uploaded) => uploaded.split("/").at(-1);
// The server refuses what it does not know, and a page's address holds more than one request takes.
export const pick = (object, keys) => Object.fromEntries(Object.entries(object).filter(([key]) => keys.includes(key)));

// A link that saves a file. It is fetched first, so that a refusal is shown and not saved as the file.
export function download(text, route, query, attributes = {}) {
  async function onclick(event) {
    const pressed = event.currentTarget;
    event.preventDefault();
    pressed.ariaBusy = "true";
    try {
      const response = await answer(fetch(address(route, typeof query === "function" ? query() : query)));
      const name = decodeURIComponent(response.headers.get("Content-Disposition").split("''")[1]);
      const href = URL.createObjectURL(await response.blob());
      h("a", { href, download: name }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
    } finally {
      pressed.ariaBusy = null;
    }
  }
  return h("a", { href: address(route, typeof query === "function" ? {} : query), onclick, ...attributes }, text);
}

export const FORMATS = {
  tif: "GeoTIFF",
  png: "PNG",
  pdf: "PDF",
  gpkg: "GeoPackage",
  gpx: "GPX",
  csv: "CSV",
  xlsx: "Excel",
};
export function downloads(product, { kind, is_spatial: isSpatial }) {
  let formats = ["csv", "xlsx"];
  if (kind === "raster") formats = ["tif", "png"];
  else if (isSpatial) formats = kind === "table" ? ["gpkg", "gpx", "csv", "pdf"] : ["gpkg", "csv", "pdf"];
  return h(
    "span",
    { class: "links" },
    formats.map((format) => download(FORMATS[format], "download", { product, format })),
  );
}

// Wraps a request so that the answer to an earlier call, should it come after a later one, is never shown.
export function latestOnly(request) {
  let calls = 0;
  return (...parameters) => {
    const call = ++calls;
    return new Promise((resolve, reject) =>
      request(...parameters).then(
        (reply) => call === calls && resolve(reply),
        (error) => call === calls && reject(error),
      ),
    );
  };
}

// Calls `show` with all jobs until none of those named is queued or running, or `node` has left the page.
// It resolves after the first call, and goes on through a cut of the network.
export async function follow(node, names, show, wasCut = false) {
  const later = (isCut) =>
    void setTimeout(
      guarded(() => node.isConnected && follow(node, names, show, isCut)),
      POLL_MS,
    );
  try {
    const jobs = await get("jobs");
    if (!node.isConnected) return;
    if (wasCut) say();
    const isBusy = jobs.some((job) => job.activity && (names?.includes(job.name) ?? true));
    await show(jobs, isBusy);
    if (isBusy) later(false);
  } catch (error) {
    if (!isPassing(error)) throw error;
    if (node.isConnected) say("The server cannot be reached. The jobs go on, and this page keeps trying.");
    later(true);
  }
}

const hashOf = (page, query) => `#${page}?${queryText(query)}`.replace(/\?$/, "");
export const link = (page, query, text, attributes = {}) => h("a", { href: hashOf(page, query), ...attributes }, text);
export const go = (page, query) => (location.hash = hashOf(page, query));
export function here() {
  const [page, query] = location.hash.slice(1).split("?");
  return { page, query: Object.fromEntries(new URLSearchParams(query)) };
}
// Writes choices into the address without drawing the page again. Back passes over a `minor` one, such as a pan.
export function remember(changes, minor = false) {
  const { page, query } = here();
  const hash = hashOf(page, { ...query, ...changes });
  if (hash !== location.hash) history[minor ? "replaceState" : "pushState"](null, "", hash);
}
export const reload = () => dispatchEvent(new Event("hashchange"));

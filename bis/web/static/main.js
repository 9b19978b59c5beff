// Chooses the page by the address after #.
import { get, guarded, h, put } from "./common.js";
import estimates from "./estimates.js";
import jobs from "./jobs.js";
import load from "./load.js";
import map from "./map.js";
import run from "./run.js";
import site from "./site.js";

const pages = {
  map: ["Map", map],
  site: ["Site", site],
  load: ["Load", load],
  run: ["Make a map", run],
  estimates: ["Estimates", estimates],
  jobs: ["Jobs", jobs],
};

const show = guarded(async () => {
  const [asked, query] = location.hash.slice(1).split("?");
  const name = Object.hasOwn(pages, asked) ? asked : "map";
  const overview = await get("overview");
  const signOut = () => fetch("/sign-out", { method: "POST" }).then(() => location.reload());
  put(
    document.querySelector("nav"),
    Object.entries(pages).map(([key, [title]]) =>
      h("a", { href: `#${key}`, "aria-current": key === name && "page" }, title),
    ),
  );
  put(document.getElementById("who"), h("button", { onclick: signOut, title: overview.login }, "Sign out"));
  const main = h("main");
  document.querySelector("main").replaceWith(main);
  await pages[name][1](main, overview, Object.fromEntries(new URLSearchParams(query)));
});
addEventListener("hashchange", show);
show();

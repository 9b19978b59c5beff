// Chooses the page by the address after #. A page is a function of its element, the overview and the address's query.
import { actions, button, card, guarded, h, notice, propertyNames, put, say } from "./dom.js";
import { get, here, latestOnly, link, reload } from "./server.js";
import campaign from "./campaign.js";
import data from "./data.js";
import estimates from "./estimates.js";
import findings from "./findings.js";
import history from "./history.js";
import job from "./job.js";
import jobs from "./jobs.js";
import load from "./load.js";
import map from "./map.js";
import run from "./run.js";
import samples from "./samples.js";
import site from "./site.js";

// A page `under` another is not in the navigation. One that `needs` a right is hidden from a login without it.
const PAGES = {
  load: { title: "Load", draw: load, needs: "edit" },
  data: { title: "Data", draw: data },
  findings: { title: "Findings", draw: findings, under: "data" },
  history: { title: "History", draw: history, under: "data" },
  site: { title: "Site", draw: site, under: "data" },
  samples: { title: "Samples", draw: samples },
  map: { title: "Map", draw: map },
  run: { title: "Make", draw: run, needs: "run" },
  campaign: { title: "Campaign", draw: campaign },
  estimates: { title: "Estimates", draw: estimates },
  jobs: { title: "Jobs", draw: jobs },
  job: { title: "Job", draw: job, under: "jobs" },
};
const latestOverview = latestOnly(() => get("overview"));
async function signOut() {
  await fetch("/sign-out", { method: "POST" });
  sessionStorage.clear();
  location.reload();
}
const signOutButton = button("Sign out", signOut);
put(document.getElementById("who"), signOutButton);

// Without an overview there is no page, as when the login has lost its role or the network is cut.
function showFailure(error) {
  if (error.status !== 0) put(document.querySelector("header nav"));
  const failure = card(notice("error", error.message), actions(button("Try again", reload)));
  put(document.querySelector("main"), h("h1", { class: "unseen" }, "No access"), h("div", { class: "page" }, failure));
}

const show = guarded(async (event) => {
  const overview = await latestOverview().catch(showFailure);
  if (!overview) return;
  for (const { name } of overview.properties) propertyNames.add(name);
  const { page: asked, query } = here();
  const isEmpty = !overview.surveys.length && !overview.products.length;
  const firstPage = isEmpty && overview.may.edit ? "load" : "map";
  const name = Object.hasOwn(PAGES, asked) ? asked : firstPage;
  if (name !== asked) window.history.replaceState(null, "", `#${name}`);
  const page = PAGES[name];
  const isAllowed = ({ needs }) => !needs || overview.may[needs];
  put(
    document.querySelector("header nav"),
    Object.entries(PAGES)
      .filter(([, listed]) => !listed.under && isAllowed(listed))
      .map(([key, { title }]) => link(key, {}, title, { "aria-current": key === (page.under ?? name) && "page" })),
  );
  signOutButton.title = `Signed in as ${overview.login}`;
  document.title = `${page.title} · bis`;
  document.querySelector("dialog")?.close();
  say();
  const content = h("div", { class: `page ${name}-page` });
  const main = h("main", { tabindex: -1, "aria-busy": true }, h("h1", { class: "unseen" }, page.title), content);
  document.querySelector("main").replaceWith(main);
  // A choice that is made early supersedes the first request, whose answer is then never waited for.
  for (const type of ["input", "submit"]) main.addEventListener(type, () => (main.ariaBusy = null));
  if (event) {
    scrollTo(0, 0);
    main.focus({ preventScroll: true });
  }
  try {
    if (isAllowed(page)) await page.draw(content, overview, query);
    else
      put(content, notice("warning", "Your login may not use this page. An administrator can give it another role."));
  } catch (error) {
    if (!main.isConnected) return;
    if (!content.hasChildNodes()) put(content, card(actions(button("Try again", reload))));
    throw error;
  } finally {
    main.ariaBusy = null;
  }
});
addEventListener("hashchange", show);
show();

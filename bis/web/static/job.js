// One job: its progress while it runs, and then its answer, its files, its runs and what it was made from.
import { inOrder, nameOf } from "./catalogue.js";
import {
  actions,
  ask,
  badge,
  button,
  card,
  column,
  h,
  heading,
  isWarning,
  message,
  more,
  notes,
  notice,
  primary,
  put,
  quiet,
  table,
} from "./dom.js";
import { runsTable } from "./jobs.js";
import { lineageGraph } from "./lineage.js";
import { choicesMade } from "./quick_map.js";
import { scheduleInWords, setSchedule } from "./schedules.js";
import { address, download, downloads, follow, get, go, link, post, reload, remember } from "./server.js";

const BUTTON = { class: "button" };

export default async function (page, { may }, { name, version }) {
  const content = column();
  put(page, content);
  const step = h("p", { role: "status" });
  const bar = h("progress", { max: 100, "aria-label": "Progress" });

  const state = h("span");

  function showProgress({ activity, progress: [text, percent] }) {
    if (!step.isConnected) {
      const title = h("div", { class: "title" }, heading(name), state);
      put(content, card(title, step, bar, quiet("You may leave this page. The job goes on.")));
    }
    put(state, badge(activity));
    if (step.textContent !== text) step.textContent = text;
    if (percent) bar.value = percent;
    else bar.removeAttribute("value");
  }

  const showLatest = () => (remember({ version: null }, true), reload());
  const remove = () =>
    ask(`Remove ${name}`, h("p", {}, "It will no longer be kept up to date. Its results stay."), "Remove", () =>
      post("remove", { job: name }).then(() => go("jobs", {})),
    );

  async function showResult(job) {
    const [run, { products }] = await Promise.all([get("job", { name, version }), get("overview")]);
    const { answer, main, has_chart: hasChart, keys, definition, runs } = run;
    const isEarlier = Boolean(run.version) && run.version !== job.version;
    const state = isEarlier ? "earlier version" : job.state;
    const jobProducts = inOrder(products.filter((product) => run.products?.includes(product.name)));
    const mainProduct = jobProducts.find((product) => product.name === main?.split("@")[0]);
    const mapOfChange = jobProducts.find((product) => product.name.startsWith(`${name}/change_mean`));
    const inThisVersion = (product) => (isEarlier ? `${product.name}@${run.version}` : product.name);
    const ofJob = { product: `${name}${isEarlier ? `@${run.version}` : ""}` };
    const why = job.state === "failed" ? `The last run failed: ${job.why}` : `This is out of date: ${job.why}.`;
    const allNotes = [...((!isEarlier && choicesMade.get(name)) || []), ...(run.notes ?? [])];
    const change = (text, attributes) => link("run", { method: job.method, job: name }, text, attributes);
    const regenerate = () => post("regenerate", { job: name }).then(showLatest);
    const information = allNotes.filter((note) => !isWarning(note));
    const lineage = h("div", { class: "scroll", tabindex: 0 });
    const fileOf = (product) => [
      product.is_spatial ? link("map", { product: inThisVersion(product) }, nameOf(product)) : nameOf(product),
      downloads(inThisVersion(product), product),
    ];
    const result = card(
      h(
        "div",
        { class: "title" },
        heading(name, run.version && h("span", { class: "quiet" }, ` version ${run.version}`)),
        badge(state),
      ),
      isEarlier && notice("warning", link("job", { name }, `Version ${job.version} is the latest.`)),
      ["failed", "stale"].includes(state) && notice(state === "failed" ? "error" : "warning", message(why)),
      (answer ?? []).map((text) => h("p", {}, message(text))),
      notes(allNotes.filter(isWarning)),
      actions(
        may.run &&
          state === "failed" && [
            change("Mend the job", { class: "button primary" }),
            button("Run it again", regenerate),
          ],
        may.run && ["stale", "never run"].includes(state) && primary("Regenerate", regenerate),
        job.method === "sample" &&
          main &&
          link("campaign", { plan: name }, "Open the campaign", { class: "button primary" }),
        mapOfChange && link("map", { product: inThisVersion(mapOfChange) }, "Open the change", BUTTON),
        mainProduct?.is_spatial && link("map", { product: inThisVersion(mainProduct) }, "Open the map", BUTTON),
        mainProduct?.kind === "raster" &&
          download("Download the GeoTIFF", "download", { product: main, format: "tif" }, BUTTON),
        main && download("Download the report", "download", { ...ofJob, format: "html" }, BUTTON),
        main && download("Download everything", "download", { ...ofJob, format: "zip" }, BUTTON),
      ),
      information.length > 0 && more("Choices and notes", notes(information)),
    );
    const picture =
      mainProduct &&
      (mainProduct.is_spatial || hasChart) &&
      h("img", {
        class: "picture",
        alt: `A picture of ${nameOf(mainProduct)}`,
        src: address("download", { product: main, format: "png" }),
      });
    put(
      content,
      h("div", { class: "pair" }, result, card(picture)),
      card(
        heading("Runs"),
        runsTable(runs.slice(0, 10), false),
        h("p", {}, `Schedule: ${scheduleInWords(job.schedule)}`),
        may.run &&
          actions(
            button("Schedule", () => setSchedule(job).then(reload)),
            definition.hold_model &&
              button("Fit the model again", () => post("regenerate", { job: name, refit: true }).then(showLatest)),
            change("Change its choices", BUTTON),
            button("Remove the job", remove),
          ),
      ),
      main && card(heading("Made from"), lineage),
      card(
        jobProducts.length > 0 && more("All its products", table(["Product", "Download"], jobProducts.map(fileOf))),
        more("As a job file", h("pre", {}, keys)),
      ),
    );
    if (main) put(lineage, lineageGraph(await get("product_lineage", { product: main })));
  }

  await follow(page, version ? [] : [name], (jobs) => {
    const job = jobs.find((listed) => listed.name === name);
    if (!job)
      return put(content, card(notice("warning", `There is no job ${name ?? ""}.`), link("jobs", {}, "See all jobs")));
    return job.activity && !version ? showProgress(job) : showResult(job);
  });
}

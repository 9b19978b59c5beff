// One job: its progress while it runs, and then its answer, its files, its runs and what it was made from.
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
import { address, download, downloads, follow, get, go, link, post, reload } from "./server.js";

const BUTTON = { class: "button" };

export default async function (page, { may }, { name }) {
  const content = column();
  put(page, content);
  const step = h("p", { role: "status" });
  const bar = h("progress", { max: 100, "aria-label": "Progress" });

  function showProgress([text, percent]) {
    if (!step.isConnected)
      put(content, card(heading(name), step, bar, quiet("You may leave this page. The job goes on.")));
    if (step.textContent !== text) step.textContent = text;
    if (percent) bar.value = percent;
    else bar.removeAttribute("value");
  }

  const remove = () =>
    ask(`Remove ${name}`, h("p", {}, "It will no longer be kept up to date. Its results stay."), "Remove", () =>
      post("remove", { job: name }).then(() => go("jobs", {})),
    );

  async function showResult(job) {
    const [{ answer, main, has_chart: hasChart, keys, definition, runs }, { products }] = await Promise.all([
      get("job", { name }),
      get("overview"),
    ]);
    const jobProducts = products.filter((product) => job.products?.[product.name]);
    const mainProduct = jobProducts.find((product) => product.name === main?.split("@")[0]);
    const why = job.state === "failed" ? `The last run failed: ${job.why}` : `This is out of date: ${job.why}.`;
    const allNotes = [...(choicesMade.get(name) ?? []), ...(job.notes ?? [])];
    const information = allNotes.filter((note) => !isWarning(note));
    const lineage = h("div", { class: "scroll", tabindex: 0 });
    const fileOf = (product) => [
      product.is_spatial ? link("map", { product: product.name }, product.name) : product.name,
      downloads(product.name, product),
    ];
    const result = card(
      h(
        "div",
        { class: "title" },
        heading(name, job.version && h("span", { class: "quiet" }, ` version ${job.version}`)),
        badge(job.state),
      ),
      ["failed", "stale"].includes(job.state) && notice(job.state === "failed" ? "error" : "warning", message(why)),
      (answer ?? []).map((text) => h("p", {}, message(text))),
      notes(allNotes.filter(isWarning)),
      actions(
        may.run &&
          job.state !== "current" &&
          primary("Regenerate", () => post("regenerate", { job: name }).then(reload)),
        job.method === "sample" &&
          main &&
          link("campaign", { plan: name }, "Open the campaign", { class: "button primary" }),
        mainProduct?.is_spatial && link("map", { product: mainProduct.name }, "Open the map", BUTTON),
        mainProduct?.kind === "raster" &&
          download("Download the GeoTIFF", "download", { product: main, format: "tif" }, BUTTON),
        main && download("Download the report", "download", { product: name, format: "html" }, BUTTON),
        main && download("Download everything", "download", { product: name, format: "zip" }, BUTTON),
      ),
      information.length > 0 && more("Choices and notes", notes(information)),
    );
    const picture =
      (mainProduct?.is_spatial || hasChart) &&
      h("img", {
        class: "picture",
        alt: `A picture of ${main}`,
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
              button("Fit the model again", () => post("regenerate", { job: name, refit: true }).then(reload)),
            link("run", { method: job.method, job: name }, "Change its keys", BUTTON),
            button("Remove the job", remove),
          ),
      ),
      main && card(heading("Made from"), lineage),
      card(
        jobProducts.length > 0 && more("All its products", table(["Product", "Download"], jobProducts.map(fileOf))),
        more("The job's keys", h("pre", {}, keys)),
      ),
    );
    if (main) put(lineage, lineageGraph(await get("product_lineage", { product: main })));
  }

  await follow(page, [name], (jobs) => {
    const job = jobs.find((listed) => listed.name === name);
    if (!job)
      return put(content, card(notice("warning", `There is no job ${name ?? ""}.`), link("jobs", {}, "See all jobs")));
    return job.progress ? showProgress(job.progress) : showResult(job);
  });
}

// The morning's overview: what failed and why, what is stale, what ran, and each job's schedule.
import {
  actions,
  badge,
  button,
  card,
  choice,
  column,
  counted,
  field,
  h,
  heading,
  isWarning,
  message,
  moment,
  notes,
  notice,
  primary,
  put,
  quiet,
  table,
} from "./dom.js";
import { titleOfMethod } from "./method_titles.js";
import { scheduleInWords, setSchedule } from "./schedules.js";
import { follow, get, go, link, post } from "./server.js";

const PERIODS = [
  [24, "The past day"],
  [72, "The past three days"],
  [168, "The past week"],
  [744, "The past month"],
];
const ORDER = ["failed", "stale", "never run", "current"];

function duration(seconds) {
  if (seconds == null) return "";
  return seconds < 120 ? `${Math.ceil(seconds)} s` : `${Math.round(seconds / 60)} min`;
}

function resultOf({ version, error }) {
  if (error) return message(error);
  return version ? `Made version ${version}.` : "";
}

function remarksOn({ progress, why, notes: jobNotes }) {
  if (progress) return progress[0];
  return [why && message(why[0].toUpperCase() + why.slice(1)), notes(jobNotes?.filter(isWarning))];
}

export function runsTable(runs, withJob) {
  const line = (run) => [
    ...(withJob ? [link("job", { name: run.job }, run.job)] : []),
    moment(run.started_at),
    badge(run.outcome),
    resultOf(run),
    duration(run.seconds),
    run.author,
  ];
  const titles = [...(withJob ? ["Job"] : []), "Started", "Outcome", "Result", "Took", "By"];
  return runs.length ? table(titles, runs.map(line)) : quiet("Nothing ran.");
}

export default async function (page, { may }, query) {
  const summary = card();
  const jobList = card();
  const runList = h("div");
  const hours = query.hours ?? 24;
  const period = choice(PERIODS, hours, { onchange: () => go("jobs", { hours: period.value }) });
  put(
    page,
    column(summary, jobList, card(h("div", { class: "title" }, heading("What ran"), field("Period", period)), runList)),
  );
  const regenerate = (job) => () => post("regenerate", { job }).then(watch);
  const watch = () => follow(page, null, show);

  const line = (job) => [
    [
      link("job", { name: job.name }, job.name),
      h("small", {}, titleOfMethod(job.method), job.version && `, version ${job.version}`),
    ],
    badge(job.activity ?? job.state),
    remarksOn(job),
    [
      scheduleInWords(job.schedule),
      job.schedule && job.due_at && h("small", {}, `Next: ${moment(job.due_at)}, your time`),
    ],
    may.run &&
      actions(
        button("Schedule", () => setSchedule(job).then(watch), { "aria-label": `Schedule ${job.name}` }),
        job.state === "failed" &&
          !job.activity &&
          link("run", { method: job.method, job: job.name }, "Mend", {
            class: "button primary",
            "aria-label": `Mend ${job.name}`,
          }),
        job.state !== "current" &&
          !job.activity &&
          button("Run", regenerate(job.name), { "aria-label": `Run ${job.name}` }),
      ),
  ];

  async function show(jobs, isBusy) {
    const { runs, problems, workers } = await get("runs", { hours });
    const count = (state) => jobs.filter((job) => job.state === state).length;
    const counts = ORDER.filter(count).map((state) => `${count(state)} ${state}`);
    const warned = jobs.filter((job) => job.notes?.some(isWarning)).length;
    const isWell = count("current") === jobs.length;
    let mood = isWell && !warned ? "good" : "warning";
    if (count("failed")) mood = "error";
    put(
      summary,
      heading("Jobs"),
      jobs.length
        ? notice(
            mood,
            `${counted(jobs.length, "job")}: ${counts.join(", ")}.${warned ? ` There are warnings for ${warned}.` : ""}`,
          )
        : quiet("There are no jobs yet. Each map that is made becomes one."),
      !workers &&
        jobs.length > 0 &&
        notice("warning", "No worker is running, so no job will start. Ask an administrator to start one."),
      workers > 0 &&
        problems
          .filter(({ problem }) => problem !== "failed")
          .map(({ job, problem, detail }) => notice("warning", message(`${job} (${problem}): ${detail}`))),
      may.run && !isWell && primary("Regenerate all that are out of date", regenerate(), { disabled: isBusy }),
    );
    jobs.sort((first, second) => ORDER.indexOf(first.state) - ORDER.indexOf(second.state));
    put(jobList, jobs.length > 0 && table(["Job", "State", "Remarks", "Schedule", ""], jobs.map(line)));
    put(runList, runsTable(runs, true));
  }
  await watch();
}

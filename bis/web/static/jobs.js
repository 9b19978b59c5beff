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
  words,
} from "./dom.js";
import { scheduleInWords, setSchedule } from "./schedules.js";
import { follow, get, go, link, post } from "./server.js";

const PERIODS = [
  [24, "The past day"],
  [72, "The past three days"],
  [168, "The past week"],
  [744, "The past month"],
];
const ORDER = ["failed", "stale", "never run", "current"];

export function runsTable(runs, withJob) {
  const line = ({ job, version, outcome, error, author, started_at: at, seconds }) => [
    ...(withJob ? [link("job", { name: job }, job)] : []),
    moment(at),
    badge(outcome),
    error ? message(error) : version ? `Made version ${version}.` : "",
    seconds == null ? "" : seconds < 120 ? `${Math.ceil(seconds)} s` : `${Math.round(seconds / 60)} min`,
    author,
  ];
  const titles = [...(withJob ? ["Job"] : []), "Started", "Outcome", "Result", "Took", "By"];
  return runs.length ? table(titles, runs.map(line), true) : quiet("Nothing ran.");
}

export default async function (page, { may }, query) {
  const [summary, list, ran] = [card(), card(), h("div")];
  const hours = query.hours ?? 24;
  const period = choice(PERIODS, hours, { onchange: () => go("jobs", { hours: period.value }) });
  put(
    page,
    column(summary, list, card(h("div", { class: "title" }, heading("What ran"), field("Period", period)), ran)),
  );
  const regenerate = (job) => () => post("regenerate", { job }).then(() => void watch());
  const watch = () => follow(page, null, show);

  const line = (job) => [
    [
      link("job", { name: job.name }, job.name),
      h("small", {}, job.method.replaceAll("_", " "), job.version && `, version ${job.version}`),
    ],
    badge(job.progress ? "running" : job.state),
    job.progress
      ? job.progress[0]
      : [job.why && message(words(job.why[0]) + job.why.slice(1)), notes(job.notes?.filter(isWarning))],
    [scheduleInWords(job.schedule), job.schedule && job.due_at && h("small", {}, `Next: ${moment(job.due_at)}`)],
    may.run &&
      actions(
        button("Schedule", () => setSchedule(job).then(() => void watch()), { "aria-label": `Schedule ${job.name}` }),
        job.state !== "current" &&
          !job.progress &&
          button("Run", regenerate(job.name), { "aria-label": `Run ${job.name}` }),
      ),
  ];

  async function show(jobs, isBusy) {
    const { runs, problems, workers } = await get("runs", { hours });
    const count = (state) => jobs.filter((job) => job.state === state).length;
    const counts = ORDER.filter(count).map((state) => `${count(state)} ${state}`);
    const warned = jobs.filter((job) => job.notes?.some(isWarning)).length;
    const isWell = count("current") === jobs.length;
    put(
      summary,
      heading("Jobs"),
      jobs.length
        ? notice(
            count("failed") ? "error" : isWell && !warned ? "good" : "warning",
            `${counted(jobs.length, "job")}: ${counts.join(", ")}.${warned ? ` There are warnings for ${warned}.` : ""}`,
          )
        : quiet("There are no jobs yet. Each map that is made becomes one."),
      !workers &&
        jobs.length > 0 &&
        notice("warning", "No worker is running, so no job will start. Ask an administrator to start one."),
      workers > 0 &&
        problems
          .filter((each) => each.problem !== "failed")
          .map(({ job, problem, detail }) => notice("warning", message(`${job} (${problem}): ${detail}`))),
      may.run && !isWell && primary("Regenerate all that are out of date", regenerate(), { disabled: isBusy }),
    );
    jobs.sort((one, other) => ORDER.indexOf(one.state) - ORDER.indexOf(other.state));
    put(list, jobs.length > 0 && table(["Job", "State", "Remarks", "Schedule", ""], jobs.map(line), true));
    put(ran, runsTable(runs, true));
  }
  await watch();
}

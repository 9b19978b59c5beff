// A job's schedule in words, and the dialog that sets it.
import { ask, choice, entry, field, h } from "./dom.js";
import { post } from "./server.js";

const DAYS = ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];
const HOURLY = "0 * * * *";

function parsed(schedule) {
  const [, minute, hour, day] = schedule?.match(/^(\d+) (\d+) \* \* ([*0-6])$/) ?? [];
  if (day) return { when: day, time: `${hour.padStart(2, "0")}:${minute.padStart(2, "0")}` };
  if (!schedule) return { when: "" };
  return { when: schedule === HOURLY ? "hourly" : "other" };
}

export function scheduleInWords(schedule) {
  const { when, time } = parsed(schedule);
  return time ? `Every ${DAYS[when] ?? "day"} at ${time}` : { "": "None", hourly: "Every hour", other: schedule }[when];
}

export function setSchedule({ name, schedule }) {
  const now = parsed(schedule);
  const days = DAYS.map((day, index) => [index, `Every ${day}`]);
  const list = [["", "Never"], ["hourly", "Every hour"], ["*", "Every day"], ...days, ["other", "By a cron line"]];
  const time = h("input", { type: "time", value: now.time ?? "03:00", required: true });
  const line = entry(schedule);
  const when = choice(list, now.when || "*", { onchange: show });
  const timeField = field("At", time, "In the time zone of the worker's computer.");
  const lineField = field("Cron line", line, "Minute, hour, day, month and weekday.");
  function show() {
    timeField.hidden = ["", "hourly", "other"].includes(when.value);
    lineField.hidden = when.value !== "other";
  }
  show();
  const about = h("p", {}, "At these times the job runs again, if its data has changed.");
  return ask(`Schedule of ${name}`, [about, field("When", when), timeField, lineField], "Save", () => {
    const [hour, minute] = time.value.split(":").map(Number);
    const cron = { "": "", hourly: HOURLY, other: line.value }[when.value] ?? `${minute} ${hour} * * ${when.value}`;
    return post("schedule", { job: name, schedule: cron });
  });
}

"use strict";
// Names reach the page only as text nodes. Whatever is over TRUST_MS old shows as unknown.
const POLL_MS = 1000, TRUST_MS = 5000;
const HISTORY_MS = 12000;  // a step of the hour's timeline. A change of verdict asks for the history at once
const FORMAT = 2, MAX_MUTES = 3;  // more banners would push the verdicts off a phone
const LOST = "This page cannot reach the monitor.";
const FAULTS = { 503: "The monitor has stalled.", 429: "The monitor has too many requests." };

let last = null;  // the last answer, and when it was asked for by both clocks
let fault = "";
let trusted = false;
let wake = () => {};
let past = null;  // the last history, and what it was asked for
let hours = 24;
let chosen = new URLSearchParams(location.hash.slice(1)).get("constraint");  // null: the worst one in trouble

const $ = (id) => document.getElementById(id);
const count = (n) => n.toLocaleString("en-US");
const plural = (n, word) => `${count(n)} ${word}${n === 1 ? "" : "s"}`;
const clock = (ms) => new Date(ms).toLocaleTimeString([], { hourCycle: "h23" });
const words = (verdict) => verdict.replace("_", " ");
const badge = (verdict) => make("span", `badge ${verdict}`, words(verdict));

function make(tag, classes, ...children) {
  const node = document.createElement(tag);
  if (classes) node.className = classes;
  node.append(...children);
  return node;
}

// Leaves alone what has not changed, so that a click, the focus and a screen reader's place survive.
function fill(id, ...children) {
  morph($(id), make("div", "", ...children));
}

function morph(parent, fresh) {
  const nodes = [...fresh.childNodes];
  nodes.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (node.nodeType === Node.ELEMENT_NODE && old.cloneNode().isEqualNode(node.cloneNode())) morph(old, node);
    else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
  while (parent.childNodes.length > nodes.length) parent.lastChild.remove();
}

function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "m"]].find(([s]) => seconds >= 2 * s) ?? [1, "s"];
  const amount = Math.max(seconds, 0) / size;
  return `${amount < 10 && size > 1 ? +amount.toFixed(1) : Math.round(amount)}${unit}`;
}

// A Unix time in the reader's zone, with its day unless that is today.
function when(seconds) {
  const then = new Date(1000 * seconds), time = clock(then);
  if (then.toDateString() === new Date().toDateString()) return time;
  return `${then.toLocaleDateString([], { weekday: "short", day: "numeric", month: "short" })} ${time}`;
}

function ago(seconds) {
  return seconds === null ? "" : seconds < 1 ? "reported just now" : `last report ${duration(seconds)} ago`;
}

// A piece of a plot or a timeline, between two percentages.
function piece(classes, from, to, title) {
  const node = make("i", classes);
  node.style.left = `${from}%`;
  if (to !== undefined) node.style.width = `${to - from}%`;
  if (title) node.title = title;
  return node;
}

// From a value to a percentage. Single limits line up from row to row, and every finite end fits.
function scale(known, [low, high]) {
  const [anchor, at] = low === null ? [high ?? 0, 72] : high === null ? [low, 28] : [low / 2 + high / 2, 50];
  let step = low === null || high === null ? 0 : (high - anchor) / 25;
  for (const end of known.filter((end) => end !== null)) {
    step = Math.max(step, end < anchor ? (anchor - end) / (at - 6) : (end - anchor) / (94 - at));
  }
  // With one finite end there is no width to show, so it keeps its distance in proportion to the limit.
  if (known.includes(null) || known[0] === known[1]) step = Math.max(step, at === 50 ? 0 : Math.abs(anchor) / 66);
  return (value, open) => (value === null ? open : at + (value - anchor) / (step || 1));
}

function plot(known, limits, place, live) {
  const node = make("div", "plot", piece("zone", place(limits[0], 0), place(limits[1], 100)));
  const open = (known[0] === null ? " open-low" : "") + (known[1] === null ? " open-high" : "");
  if (live) node.append(piece(`known${open}`, place(known[0], 3), place(known[1], 97)));
  for (const end of limits) if (end !== null) node.append(piece("edge", place(end)));
  node.ariaHidden = "true";
  return node;
}

function timeline(history, row) {
  const place = (time) => 100 * Math.min(Math.max((time - history.from) / (history.to - history.from), 0), 1);
  const mark = (classes, [from, to], title) => piece(classes, place(from), place(to), title);
  const bar = make("div", "timeline",
    ...row.verdicts.map((span) => mark(span[2], span, `${words(span[2])}, ${when(span[0])} to ${when(span[1])}`)),
    ...history.downtimes.map((span) => mark("down", span, `not recorded, ${when(span[0])} to ${when(span[1])}`)),
    ...row.mutes.map((span) => mark("muted", span, span[2])));
  bar.ariaHidden = "true";  // the list of incidents says the same in words
  return make("div", "past", bar, axis(history, place));
}

// Marks at round local times: days for a week, else every 3 hours or 10 minutes.
function axis({ from, to }, place) {
  const minutes = to - from > 2 * 86400 ? 1440 : to - from > 2 * 3600 ? 180 : 10, marks = [];
  const style = minutes === 1440 ? { weekday: "short", day: "numeric" } : { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
  const day = new Date(1000 * from);
  const last = 88;  // percent: a later label would run into "now"
  for (let step = 0, at = 0; at < last; step++) {
    const time = new Date(day.getFullYear(), day.getMonth(), day.getDate(), 0, step * minutes);
    at = place(time / 1000);
    if (at > 0 && at < last) marks.push(Object.assign(make("span", "", time.toLocaleString([], style)), { at }));
  }
  for (const mark of marks) mark.style.left = `${mark.at}%`;
  return make("div", "axis", ...marks, make("b", "", "now"));
}

// All of a constraint's sites are drawn to one scale, which fits their shares and whatever lies outside them.
function shares(row) {
  const limited = (share) => (share ?? [null, null]).map((end, side) => (row.limits[side] === null ? null : end));
  const ends = row.shares.flatMap((site) => [...limited(site.share), ...(site.side === "within" ? [] : site.known)]);
  const finite = [...ends, ...(row.limits.includes(null) ? [0] : [])].filter((end) => end !== null);
  const low = Math.min(...finite), width = Math.max(...finite) - low || 1, margin = low === 0 ? 0 : 4;
  const place = (value, open) => (value === null ? open : Math.min(Math.max(margin + (96 - margin) * (value - low) / width, 0), 100));
  const items = row.shares.map((site) => {
    const outside = site.side && site.side !== "within", value = `${site.assumed ? "assumed " : ""}${site.value}`;
    const tone = site.assumed ? "unknown assumed" : outside && row.verdict !== "ok" ? row.verdict : "normal";
    const facts = make("span", "soft", outside ? make("b", "", value) : value, site.share_text && `, share ${site.share_text}`);
    return make("li", tone, make("div", "line", make("span", "name", site.site), facts), plot(site.known, limited(site.share), place, true));
  });
  const rest = row.size - items.length, over = (row.over_count ?? 0) - items.length;
  const note = rest <= 0 ? "" : over > 0 ? `${count(over)} more outside ${over === 1 ? "its share" : "their shares"}, among ${plural(row.size, "site")}.` : `${plural(rest, "site")} not shown.`;
  return make("div", "", make("h3", "", "Sites against their shares"), make("ul", "shares", ...items), make("p", "soft", note));
}

function incidents(list, now) {
  const items = (list ?? []).map(({ began, ended, worst, text }) => make("li", "",
    make("div", "line", `${when(began)}, ${ended === null ? `${duration(now - began)} so far` : `for ${duration(ended - began)}`}`, badge(worst)),
    make("p", "soft", text)));
  const note = list ? (items.length ? "" : "None was recorded in this time.") : "Not known.";
  return make("div", "", make("h3", "", "Incidents"), make("ul", "incidents", ...items), make("p", "soft", note));
}

function constraintRow(row, live, now) {
  const verdict = live ? row.verdict : "unknown", text = make("code", "", row.text);
  text.title = row.text;
  const value = live && row.known.some((end) => end !== null) ? row.known_text : "not known";
  const figure = (label, amount) => make("span", "", `${label} `, make("b", "", amount));
  const name = make("button", "name", row.constraint), open = live && row.shares;
  name.value = row.constraint;
  name.ariaExpanded = String(Boolean(open));
  const since = live && row.since !== null ? `since ${when(row.since)} (${duration(now - row.since)})` : "";
  const history = live ? past?.history : null, own = history?.rows.find((each) => each.constraint === row.constraint);
  return make("li", verdict,
    make("div", "",
      make("div", "title", name, badge(verdict), live && row.muted_until ? badge("muted") : "", make("span", "since soft", since)),
      text),
    make("div", "", plot(row.known, row.limits, scale(row.known, row.limits), live),
      make("p", "figures soft", figure("value", value), figure("limit", row.limits_text))),
    live && row.reasons.length ? make("p", `reasons soft${verdict === "ok" ? "" : " alarm"}`, row.reasons.join("; ")) : "",
    own ? timeline(history, own) : "",
    open ? make("div", "detail", shares(row), incidents(own?.incidents, now)) : "");
}

// A site over its share is normal, so it looks calm unless the monitor says that it needs attention.
function siteRow(site) {
  const tone = site.needs_attention ? (site.state === "unknown" ? "unknown" : "at_risk") : site.state === "ok" ? "ok" : "normal";
  const facts = [site.detail, ago(site.contact_age)].filter(Boolean).join(" · ");
  const line = make("div", "line", make("span", "name", site.site), make("span", `badge ${tone}`, site.label));
  if (!site.needs_attention) line.title = facts;
  return site.needs_attention ? make("li", "attention", line, make("p", "soft", facts)) : make("li", "", line);
}

function recentRow(event) {
  const what = make("span", "what", event.text ?? event.constraint);
  return make("li", "", make("time", "soft", clock(1000 * event.at)), what, event.text ? "" : badge(event.verdict));
}

function constraintsNote({ constraints, constraints_found: found, find, blind }) {
  if (found > constraints.length) return `The worst ${constraints.length} of ${count(found)}. Find any other by its name.`;
  return found ? "" : find ? "No constraint has that in its name." : blind ? "No constraint is known." : "The plan has no constraints.";
}

function sitesNote({ sites, sites_found: found, find }) {
  if (found > sites.length) return `The first ${sites.length} of ${count(found)}. Find any other by its name.`;
  if (!found) return find ? "No site has that in its name." : "No site is known.";
  const normal = sites.some((site) => site.state === "violation" && !site.needs_attention);
  return normal ? "A site outside its share is normal while the constraint is ok." : "";
}

const attention = (n) => (n ? `${plural(n, "site")} ${n === 1 ? "needs" : "need"} attention` : "none needs attention");

function banners(state, live) {
  const banner = (tone, head, text) => make("p", `banner ${tone}`, make("b", "", head), ` ${text}`);
  if (!live) return [banner("violated", fault || LOST, "No verdict is known until it answers.")];
  return [
    ...(state.blind ? [banner("unknown", "Cannot see the fleet:", `${state.blind}.`)] : []),
    ...(state.incident ? [banner("violated", "Incident:", `${state.incident}.`)] : []),
    ...(state.assumed && !state.blind ? [banner("unknown", "The verdicts rest on an assumption:", `${state.assumed}.`)] : []),
    ...state.mutes.slice(0, MAX_MUTES).map((mute) => banner("muted", `Muted until ${when(mute.until)}:`, `${mute.what} (${mute.reason})`)),
    ...(state.mutes_total > MAX_MUTES ? [banner("muted", `${plural(state.mutes_total - MAX_MUTES, "more mute")}.`, "sitebounds status lists them all.")] : []),
    ...(state.log_fault ? [banner("at_risk", "The log is not being written:", `${state.log_fault}.`)] : []),
    ...state.failing.map((text) => banner("at_risk", "Notifications are not getting through.", `${text}.`)),
  ];
}

// A suspend stops one clock, and the other can be set back.
const fresh = () => last !== null && !fault && Math.max(Date.now() - last.wall, performance.now() - last.ms) < TRUST_MS;

function draw() {
  const live = trusted = fresh(), state = last?.state, verdict = live ? state.verdict : "unknown";
  $("verdict").className = `badge ${verdict}`;
  fill("verdict", words(verdict));
  fill("banners", ...banners(state, live));
  if (!state) return;
  // A browser may freeze a tab in the background, so its title never says ok.
  document.title = `${verdict === "ok" ? "" : `${words(verdict)} · `}${state.fleet} · sitebounds`;
  fill("fleet", state.fleet);
  const revision = state.revision ? `Revision ${state.revision} · ` : "";
  fill("contact", `${revision}${live ? "updated" : "last answer at"} ${clock(last.wall)}`);
  const total = Object.values(state.verdicts).reduce((sum, n) => sum + n);
  fill("counts", ...Object.entries(state.verdicts).map(([name, n]) => {
    const shown = live ? n : name === "unknown" ? total : 0;
    return make("li", shown ? `${name} some` : "", make("b", "", count(shown)), words(name));
  }));
  fill("constraints", ...state.constraints.map((row) => constraintRow(row, live, state.now)));
  fill("constraints-note", ...[constraintsNote(state)].filter(Boolean));
  $("legend").hidden = !state.constraints.length;
  $("jump").hidden = !(live && state.sites_needy);
  fill("jump", `${attention(state.sites_needy)} ↓`);
  fill("sites-summary", ...(live && state.sites_total ? [attention(state.sites_needy)] : []));
  fill("sites", ...(live ? state.sites.map(siteRow) : []));
  fill("sites-note", ...[live ? sitesNote(state) : "Not known."].filter(Boolean));
  fill("recent", ...(live ? state.recent.map(recentRow) : []));
  fill("recent-note", ...(!live ? ["Not known."] : state.recent.length ? [] : ["None since this watch began."]));
}

function query() {
  const worst = last?.state.constraints[0];
  return { find: $("find").value, constraint: chosen ?? (worst && worst.verdict !== "ok" ? worst.constraint : "") };
}

let fetchingHistory = false;
async function fetchHistory(state) {
  const asked = { ...query(), hours }, ms = performance.now();
  const key = JSON.stringify([asked, state.mutes, state.constraints.map((row) => [row.constraint, row.since])]);
  if (fetchingHistory || (past?.key === key && past.history && ms - past.ms < HISTORY_MS)) return;
  fetchingHistory = true;
  let history = null;
  try {
    const answer = await fetch(`history?${new URLSearchParams(asked)}`, { signal: AbortSignal.timeout(HISTORY_MS) });
    if (answer.ok) history = await answer.json();
  } catch { /* the timelines are left out until the next try */ }
  past = { key, ms, history };
  fetchingHistory = false;
  draw();
}

async function poll() {
  for (;;) {
    const asked = { wall: Date.now(), ms: performance.now() }, wanted = String(new URLSearchParams(query()));
    try {
      const answer = await fetch(`state?${wanted}`, { signal: AbortSignal.timeout(TRUST_MS) });
      fault = answer.ok ? "" : FAULTS[answer.status] ?? LOST;
      if (answer.ok) last = { state: await answer.json(), ...asked };
      if (answer.ok && last.state.format !== FORMAT) location.reload();
      draw();
      if (answer.ok) fetchHistory(last.state);
    } catch {
      fault = LOST;
      if (last && last.ms === asked.ms) last = null;  // the answer itself is at fault
      if (!last) for (const id of ["counts", "constraints", "sites", "sites-summary", "sites-note", "recent"]) fill(id);
      draw();
    }
    if (wanted === String(new URLSearchParams(query()))) await new Promise((done) => setTimeout(wake = done, POLL_MS));
  }
}

function expire() {
  if (trusted && !fresh()) draw();
}

setInterval(expire, 250);
document.addEventListener("visibilitychange", () => { expire(); wake(); });
$("find").addEventListener("input", () => wake());
$("constraints").addEventListener("click", ({ target }) => {
  if (!target.matches("button")) return;
  chosen = target.ariaExpanded === "true" ? "" : target.value;
  history.replaceState(null, "", `#${new URLSearchParams({ constraint: chosen })}`);  // a link to pass on
  wake();
});
$("ranges").addEventListener("click", ({ target }) => {
  if (!target.matches("button")) return;
  for (const button of $("ranges").children) button.ariaPressed = String(button === target);
  hours = Number(target.value);
  wake();
});
poll();

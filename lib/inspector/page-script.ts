/** Runs in the browser. Whatever comes from the cache is added as text nodes, never as markup. */
export const PAGE_SCRIPT: string = `
'use strict';
const $ = (id) => document.getElementById(id);
const SECONDS = 60;
const SERIES = ['hit', 'miss', 'bypass'];
const traffic = new Map();
const drawn = new Map();
let summary;
let cursors = [''];
let nextCursor;
let keysAsked = 0;

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

const sum = (counts) => Object.values(counts).reduce((a, b) => a + b, 0);
const number = (value) => value.toLocaleString('en');
// A long name wraps after a slash or a space. Words stay whole.
const pieces = (text) => text.split(/(?<=[^ ]\\/)/).flatMap((piece, index) => (index ? [element('wbr', {}), piece] : [piece]));
const code = (text) => element('code', {}, ...pieces(text));
const chip = (text) => element('span', { className: 'chip' }, ...pieces(text));
const hint = (text) => (text ? [element('small', {}, ...text.split('\\x60').map((part, index) => (index % 2 ? element('kbd', {}, part) : part)))] : []);
const readsOf = (stats) => [stats.hits + stats.collapsed, stats.misses, sum(stats.bypasses)];
const loadTime = ({ count, totalMs }) => (count ? (totalMs / count).toFixed(1) + ' ms' : '–');
const ratio = (stats) => (sum(readsOf(stats)) ? Math.round((100 * readsOf(stats)[0]) / sum(readsOf(stats))) + '%' : '–');

function scaled(value, units) {
  const [size, unit] = units.findLast(([size], index) => index === 0 || value >= size);
  return (value / size).toFixed(value < 10 * size && size > units[0][0] ? 1 : 0) + ' ' + unit;
}
const bytes = (value) => scaled(value, [[1, 'B'], [1024, 'KB'], [1024 ** 2, 'MB'], [1024 ** 3, 'GB']]);
const time = (ms) => (ms === null ? 'no limit' : scaled(ms, [[1e3, 's'], [6e4, 'min'], [36e5, 'h'], [864e5, 'days']]));

function say(text, failed) {
  Object.assign($('status'), { textContent: text, className: failed ? 'failed' : '' });
}

async function ask(parameters, method = 'GET') {
  const query = new URLSearchParams({ cache: $('cache').value, ...parameters });
  const response = await fetch('?' + query, { method, headers: { 'X-Keepfresh-Inspector': '1' } });
  const body = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(body.error || 'The server responded with status ' + response.status + '.');
  return body;
}

function evict(parameters, done) {
  ask(parameters, 'POST').then(() => say(done)).then(showKeys).catch((error) => say(error.message, true));
}

// A title that starts with "#" marks a column of figures. Rows that keep their identity keep focus and selection.
function table(id, titles, rows, empty, identity = rows.map((row) => row.map((cell) => [cell].flat().map((part) => part.textContent ?? part)))) {
  const cell = (tag, index, content) => {
    const node = element(tag, { className: titles[index][0] === '#' ? 'number' : '' }, ...[content].flat());
    node.dataset.title = titles[index].replace('#', '');
    return node;
  };
  const signature = JSON.stringify([identity, empty]);
  if (drawn.get(id) === signature) {
    rows.forEach((row, y) => row.forEach((content, x) => {
      const node = $(id).tBodies[0].rows[y].cells[x];
      if (typeof content === 'string' && node.textContent !== content) node.textContent = content;
    }));
    return;
  }
  drawn.set(id, signature);
  const head = element('thead', {}, element('tr', {}, ...titles.map((title, index) => cell('th', index, title.replace('#', '')))));
  const body = rows.map((row) => element('tr', {}, ...row.map((content, index) => cell('td', index, content))));
  const none = element('tr', {}, element('td', { className: 'empty', colSpan: titles.length }, empty));
  $(id).replaceChildren(head, element('tbody', {}, ...(rows.length ? body : [none])));
}

function sample(stats) {
  const reads = readsOf(stats);
  const at = performance.now();
  const known = traffic.get(stats.name) ?? { reads, at: at - 1000, bars: [] };
  const seconds = Math.max(1, Math.round((at - known.at) / 1000));
  const bar = reads.map((count, index) => Math.max(0, count - known.reads[index]) / seconds);
  traffic.set(stats.name, { reads, at, bars: [...known.bars, ...Array(Math.min(seconds, SECONDS)).fill(bar)].slice(-SECONDS) });
}

function showChart(bars) {
  const peak = Math.max(1, ...bars.map(sum));
  $('scale').textContent = 'top of chart: ' + number(Math.ceil(peak)) + ' per second';
  $('chart').replaceChildren(...bars.flatMap((bar, index) => {
    let y = 100;
    return bar.flatMap((count, series) => {
      const rect = document.createElementNS($('chart').namespaceURI, 'rect');
      const height = (100 * count) / peak;
      const attributes = { class: SERIES[series], x: (SECONDS - bars.length + index) * 10 + 1, width: 8, y: (y -= height), height };
      for (const name in attributes) rect.setAttribute(name, attributes[name]);
      return count ? rect : [];
    });
  }));
}

// Values and functions have no route: theirs is what the routes leave of the total.
function without(total, part) {
  const less = ([name, value]) => [name, typeof value === 'number' ? value - (part[name] ?? 0) : without(value, part[name])];
  return Object.fromEntries(Object.entries(total).map(less));
}

function showRoutes({ hits, misses, collapsed, bypasses, notStored, loads, routes, variesBy, refusals, unused }) {
  const rest = Object.values(routes).reduce(without, { hits, misses, collapsed, bypasses, notStored, loads });
  const all = [...Object.entries(routes).sort(), ...(sum(readsOf(rest)) ? [['values and functions', rest]] : [])];
  const causeName = ({ kind, name }) => (kind === 'user' ? 'a signed-in user' : kind + (kind === 'status' ? ' ' + name : ' “' + name + '”'));
  const reasons = (route, counts, what) => Object.entries(counts).filter(([, count]) => count > 0).map(([reason, count]) => {
    const { causes = [], advice = summary.advice[reason] } = refusals[route]?.[reason] ?? {};
    const because = causes.length ? ' because of ' + causes.map(causeName).join(', ') : '';
    return element('p', {}, chip(reason), number(count) + ' ' + what + because + '. ', ...hint(advice));
  });
  const kinds = { 'query-names': 'query parameter names', 'client-header': 'header', address: 'IP address' };
  const partName = ({ kind, name }) => (kinds[kind] ?? kind) + (/^query$|header$/.test(kind) ? ' ' + name : '');
  const splits = (parts) => parts.filter(({ advice }) => advice).map((part) =>
    element('p', {}, chip(partName(part)), 'At least ' + part.values + ' different values. ', ...hint(part.advice)));
  const varies = (parts) => (parts.length ? [element('p', {}, element('small', {}, 'varies by '), ...parts.map(partName).map(chip))] : []);
  const seldomServed = ({ stored, advice } = {}) => (advice ? [element('p', {}, chip('few hits'), number(stored) + ' responses stored. ', ...hint(advice))] : []);
  const rows = all.map(([route, stats]) => [
    [code(route), ...varies(variesBy[route] ?? [])], ratio(stats), ...readsOf(stats).map(number), loadTime(stats.loads),
    [...reasons(route, stats.bypasses, 'bypassed'), ...reasons(route, stats.notStored, 'not stored'), ...splits(variesBy[route] ?? []), ...seldomServed(unused[route])],
  ]);
  table('routes', ['Route', '#Hit ratio', '#Hits', '#Misses', '#Bypasses', '#Mean load', 'Why not cached, and what to do'], rows, 'No reads yet.');
}

function showTracking({ routes, writeFallbacks, endedBy }) {
  $('tracked').hidden = $('ended').hidden = routes.length === 0;
  const loads = routes.map(({ route, names, withNone, advice }) => [
    code(route), [...names.map(chip), ...(withNone ? [element('p', {}, chip('nothing'), number(withNone) + (withNone === 1 ? ' load. ' : ' loads. '), ...hint(advice))] : [])],
  ]);
  table('dependencies', ['Route', 'Depends on'], loads, '');
  const statements = [...routes, { route: 'Any write', fallbacks: writeFallbacks }].flatMap(({ route, fallbacks }) => fallbacks.map(({ statement, reason, count }) => [
    code(route), element('samp', {}, statement), reason[0].toUpperCase() + reason.slice(1) + '.', number(count),
  ]));
  $('fell-back').hidden = statements.length === 0;
  table('fallbacks', ['Route', 'Statement', 'Why', '#Times'], statements, '');
  const causes = endedBy.map(({ name, count, advice }) => [code(name), number(count), hint(advice)]);
  table('causes', ['Change to', '#Entries', 'Note'], causes, 'No read has found an invalidated entry yet.');
}

function showFindings({ checks, findings }) {
  $('verified').hidden = checks === 0 && findings.length === 0;
  $('checks').textContent = 'of ' + number(checks) + ' checks in this process';
  const rows = findings.map(({ cause, problem, mend, count }) => [chip(cause), problem, number(count), element('small', {}, mend)]);
  table('findings', ['Cause', 'What differs', '#Times', 'What to do'], rows, 'No check has found a difference.');
}

function showEvictions(name) {
  const kinds = { keys: 'key ', tags: 'tag ', paths: 'path ', puts: 'put ', dependencies: '' };
  const rows = summary.evictions.filter(({ cache = name }) => cache === name).slice(0, 15).map(({ at, source, all, names, more, count }) => [
    [code(source), ...(count > 1 ? [element('small', {}, ' (' + number(count) + ' writes)')] : [])],
    [...(all ? [chip('everything')] : []), ...names.map(({ kind, text }) => chip(kinds[kind] + text)), more ? 'and ' + more + ' more' : ''],
    new Date(at).toLocaleTimeString('en-GB'),
  ]);
  table('evictions', ['Write', 'Invalidated', '#Time'], rows, 'No writes since the inspector was mounted.');
}

function show() {
  const stats = summary.caches.find(({ name }) => name === $('cache').value);
  const [hits, misses, bypasses] = readsOf(stats).map(number);
  const totals = {
    'Hit ratio': ratio(stats), Hits: hits, 'Stale hits': number(stats.staleHits), 'Shared loads': number(stats.collapsed),
    Misses: misses, Bypasses: bypasses, Entries: number(stats.entries), Memory: bytes(stats.bytes), 'Evicted for space': number(stats.evictions.size),
  };
  $('own').textContent = 'in this process (pid ' + summary.pid + ')';
  $('totals').replaceChildren(...Object.entries(totals).map(([title, value]) => element('div', {}, element('dt', {}, title), element('dd', {}, value))));
  showChart(traffic.get(stats.name).bars);
  showRoutes(stats);
  showFindings(stats);
  showTracking(stats.tracking);
  showEvictions(stats.name);
}

async function showKeys() {
  const turn = ++keysAsked;
  const search = $('search').value;
  const page = await ask({ view: 'keys', cursor: cursors.at(-1), search });
  if (turn !== keysAsked) return;
  const tagButton = ({ id, kind, text }) => element('button', {
    className: 'chip', title: 'Evict everything with this ' + (kind === 'name' ? 'tag' : kind), onclick: () => evict({ tag: id }, 'Evicted ' + text + '.'),
  }, ...pieces((kind === 'dependency' ? 'reads ' : '') + text + '\\u00a0×'));
  const rows = page.keys.map(({ id, text, tags, moreTags, variants, size, msLeft }) => [
    code(text), [...tags.map(tagButton), moreTags ? 'and ' + moreTags + ' more' : ''], number(variants), bytes(size), time(msLeft),
    element('button', { className: 'danger', ariaLabel: 'Evict key ' + text, onclick: () => evict({ key: id }, 'Evicted key ' + text + '.') }, 'Evict'),
  ]);
  const empty = page.next ? 'No match so far. Press Next to continue the search.' : search ? 'No key or tag matches.' : 'Nothing is stored.';
  table('keys', ['Key', 'Tags, paths and dependencies', '#Variants', '#Size', '#Time left', '#'], rows, empty, page.keys.map(({ id, tags }) => [id, tags]));
  nextCursor = page.next;
  $('previous').disabled = cursors.length === 1;
  $('next').disabled = nextCursor === undefined;
  $('page').textContent = 'Page ' + cursors.length;
}

function turnTo(pages) {
  cursors = pages;
  $('next').disabled = $('previous').disabled = true;
  $('evict-tag').disabled = $('search').value === '';
  showKeys().catch((error) => say(error.message, true));
}

let offline = false;
async function poll() {
  const started = performance.now();
  try {
    summary = await ask({ view: 'summary' });
    for (const { name } of summary.caches) if (!traffic.has(name)) $('cache').append(new Option(name, name));
    summary.caches.forEach(sample);
    show();
    // A search walks many keys, so it runs when it is typed and not every second.
    if (!document.hidden && $('search').value === '') await showKeys();
    if (offline) say('');
    offline = false;
  } catch (error) {
    offline = true;
    say(error.message + ' Trying again…', true);
  }
  setTimeout(poll, Math.max(100, 1000 - (performance.now() - started)));
}

$('cache').onchange = () => {
  show();
  turnTo(['']);
};
$('search').oninput = () => turnTo(['']);
$('tools').onsubmit = (event) => {
  event.preventDefault();
  turnTo(['']);
};
$('previous').onclick = () => turnTo(cursors.slice(0, -1));
$('next').onclick = () => turnTo([...cursors, nextCursor]);
$('evict-tag').onclick = () => evict({ text: $('search').value }, 'Evicted tag ' + $('search').value + '.');
$('clear').onclick = () => confirm('Evict everything in “' + $('cache').value + '”?') && evict({ all: '' }, 'Cleared.');
poll();
`;

export const PAGE_STYLE: string = `
:root {
  color-scheme: light dark;
  --page: #f4f5f7; --card: #fff; --text: #1b2027; --soft: #5b6572; --line: #dfe3e8; --chip: #edf0f3;
  --hit: #12805c; --miss: #d9730d; --bypass: #8792a2; --danger: #c0352b;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #11151a; --card: #1a2027; --text: #e6eaee; --soft: #9aa6b4; --line: #2e3742; --chip: #28313b;
    --hit: #3ecf97; --miss: #f5a34b; --bypass: #6d7a8a; --danger: #ff8478;
  }
}
* { box-sizing: border-box; }
body { max-width: 1280px; margin: 0 auto; padding: 16px; background: var(--page); color: var(--text); font: 14px/1.45 system-ui, sans-serif; }
header { display: flex; flex-wrap: wrap; align-items: center; gap: 8px 12px; }
h1 { margin: 0 auto 0 0; font-size: 20px; }
h2 { margin: 0 0 10px; font-size: 15px; }
h2 small { margin-left: 6px; }
small, th, dt, .empty { color: var(--soft); font-size: 12px; font-weight: 400; }
#status { min-height: 20px; margin: 2px 0 4px; color: var(--soft); overflow-wrap: anywhere; }
#status.failed { color: var(--danger); }
main { display: grid; grid-template-columns: minmax(0, 3fr) minmax(0, 2fr); gap: 14px; align-items: start; }
section { padding: 14px 16px; border: 1px solid var(--line); border-radius: 10px; background: var(--card); overflow-x: auto; }
.wide { grid-column: 1 / -1; }
dl { display: grid; grid-template-columns: repeat(auto-fit, minmax(104px, 1fr)); gap: 10px; margin: 0 0 12px; }
dd { margin: 0; font-size: 21px; font-weight: 600; font-variant-numeric: tabular-nums; white-space: nowrap; }
.legend, .axis, form, nav { display: flex; align-items: center; gap: 12px; }
.legend { flex-wrap: wrap; font-size: 12px; }
.legend span::before { content: ''; display: inline-block; width: 9px; height: 9px; margin-right: 5px; border-radius: 2px; background: var(--color); }
.legend small { margin-left: auto; }
.axis, nav { justify-content: space-between; }
nav { margin-top: 10px; }
.hit { --color: var(--hit); } .miss { --color: var(--miss); } .bypass { --color: var(--bypass); }
svg { display: block; width: 100%; height: 110px; margin-top: 6px; border-block: 1px solid var(--line); }
rect { fill: var(--color); }
table { width: 100%; border-collapse: collapse; }
th, td { padding: 6px 12px 6px 0; text-align: left; vertical-align: baseline; }
th:last-child, td:last-child { padding-right: 0; }
td { border-top: 1px solid var(--line); }
th, .number { white-space: nowrap; }
.number { text-align: right; font-variant-numeric: tabular-nums; }
td p { margin: 0 0 3px; }
code, .chip, kbd, samp { font: 12.5px ui-monospace, monospace; }
kbd { font-size: 11.5px; color: var(--text); }
/* A name stays on one line up to this width. A word is broken only if it is wider than that by itself. */
code, .chip { display: inline-block; width: max-content; max-width: min(19em, 72vw); overflow-wrap: break-word; }
.chip { margin: 1px 4px 1px 0; padding: 1px 7px; border: 0; border-radius: 9px; background: var(--chip); text-align: left; }
samp { display: block; max-width: min(46em, 78vw); overflow-wrap: break-word; }
#routes td:last-child, #routes th:last-child { width: 45%; padding-left: 14px; }
button, select, input { padding: 4px 10px; border: 1px solid var(--line); border-radius: 6px; background: var(--card); color: inherit; font: inherit; }
select { max-width: 45vw; }
input { flex: 1; min-width: 0; }
form { margin-bottom: 6px; }
button { cursor: pointer; }
button:hover:enabled { border-color: var(--soft); }
button.chip:hover { text-decoration: line-through; }
button:disabled { opacity: 0.45; cursor: default; }
.danger { color: var(--danger); }
td .danger { padding: 1px 8px; white-space: nowrap; }
@media (max-width: 1100px) { main { grid-template-columns: minmax(0, 1fr); } }
@media (max-width: 640px) {
  thead, td:empty { display: none; }
  tr { display: flex; flex-wrap: wrap; align-items: baseline; gap: 3px 14px; padding: 8px 0; border-top: 1px solid var(--line); }
  td { padding: 0; border: 0; }
  td:not(.number), #routes td:last-child { width: 100%; padding: 0; }
  td.number:not([data-title=''])::before { content: attr(data-title) ' '; color: var(--soft); font-size: 12px; }
  td[data-title=''] { order: -1; margin-left: auto; }
  #keys code { max-width: 100%; }
  #keys td:first-child { order: -1; width: calc(100% - 80px); }
  dl { grid-template-columns: repeat(auto-fit, minmax(88px, 1fr)); }
  h1 { width: 100%; }
  #clear { margin-left: auto; }
  h2 small { display: block; margin: 0; }
}
`;

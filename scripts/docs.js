// Usage: npm run docs. Writes the table of reasons in docs/troubleshooting.md from the inspector's advice.
import { readFileSync, writeFileSync } from 'node:fs';
import { ADVICE } from '../lib/inspector/advice.js';

const PAGE = new URL('../docs/troubleshooting.md', import.meta.url);

export function withReasons(page) {
  const rows = Object.entries(ADVICE).map(([reason, advice]) => `| \`${reason}\` | ${advice} |`);
  const table = ['| `detail` | Cause and fix |', '| --- | --- |', ...rows].join('\n');
  return page.replace(/(?<=<!-- reasons.*-->)[^]*?(?=<!-- end -->)/, () => `\n\n${table}\n\n`);
}

if (process.argv[1] === import.meta.filename) writeFileSync(PAGE, withReasons(readFileSync(PAGE, 'utf8')));

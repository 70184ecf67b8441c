// Usage: npm run docs. Writes the parts of the manual that are lists in the source.
import { readFileSync, writeFileSync } from 'node:fs';
import { CONSENT_COOKIES, INFRASTRUCTURE_COOKIES } from '../lib/http/request/well-known.js';
import { ADVICE } from '../lib/inspector/advice.js';

const table = (titles, rows) =>
  [titles, titles.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
const names = (lines) =>
  lines
    .join(' ')
    .split(' ')
    .map((name) => `\`${name}\``)
    .join(', ');

/** What stands between the comments of each page. */
export const GENERATED = {
  'docs/troubleshooting.md': table(
    ['`detail`', 'Cause and fix'],
    Object.entries(ADVICE).map(([reason, advice]) => [`\`${reason}\``, advice]),
  ),
  'docs/api.md': table(
    ['Purpose', 'Names'],
    [
      ['Analytics, load balancers and bot checks', names(INFRASTRUCTURE_COOKIES)],
      ['Consent', names(CONSENT_COOKIES)],
    ],
  ),
};

export function withGenerated(page, text) {
  return page.replace(/(?<=<!-- written by "npm run docs".*-->)[^]*?(?=<!-- end -->)/, () => `\n\n${text}\n\n`);
}

if (process.argv[1] === import.meta.filename) {
  for (const [path, text] of Object.entries(GENERATED)) {
    const url = new URL(`../${path}`, import.meta.url);
    writeFileSync(url, withGenerated(readFileSync(url, 'utf8'), text));
  }
}

import { readFileSync } from 'node:fs';
import { importIntegration } from '../integration/index.js';

const AsyncFunction = (async () => undefined).constructor;

/** The code blocks under a heading of docs/recipes.md. */
export function blocksOf(title) {
  const section = readFileSync('docs/recipes.md', 'utf8')
    .split(/^#+ /m)
    .find((text) => text.startsWith(`${title}\n`));
  return Array.from(section.matchAll(/^```[jt]s\n([^]*?)^```/gm), ([, code]) => code);
}

/** Runs the block under a heading with these names in scope, and gives the constants that it declares. */
export function runRecipe(title, names) {
  const [block] = blocksOf(title);
  const code = block
    .replace(/^import (\w+) from (.*);/gm, 'const { default: $1 } = await load($2);')
    .replace(/^import (\{.*\}) from (.*);/gm, 'const $1 = await load($2);');
  const declared = Array.from(block.matchAll(/^const (\w+) =/gm), ([, name]) => name);
  const run = new AsyncFunction('load', ...Object.keys(names), `${code}\nreturn { ${declared} };`);
  return run(importIntegration, ...Object.values(names));
}

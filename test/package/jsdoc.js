// Reads the doc comments of the built package, as an editor shows them.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import ts from 'typescript';
import { read, ROOT } from './consumer.js';

let functions;

/** The functions that the entry points export. */
export function publicFunctions() {
  if (functions) return functions;
  const entries = Object.entries(JSON.parse(read('package.json')).exports)
    .filter(([, target]) => target.import)
    .map(([path, target]) => [`keepfresh${path.slice(1)}`, join(ROOT, target.import.replace(/\.js$/, '.d.ts'))]);
  const files = entries.map(([, file]) => file);
  const program = ts.createProgram(files, { module: ts.ModuleKind.NodeNext, types: [] });
  const checker = program.getTypeChecker();
  return (functions = entries.flatMap(([entry, file]) =>
    checker
      .getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)))
      .map((symbol) => (symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol))
      .filter((symbol) => symbol.flags & ts.SymbolFlags.Function)
      .map((symbol) => ({
        entry,
        name: symbol.name,
        hasExample: symbol.getJsDocTags().some(({ name }) => name === 'example'),
      })),
  ));
}

/** The code of each `@example` in a folder's declaration files. */
export function examplesIn(folder) {
  return readdirSync(join(ROOT, folder), { recursive: true })
    .filter((name) => name.endsWith('.d.ts'))
    .flatMap((name) => [...read(join(folder, name)).matchAll(/@example\n([^]*?)\n *\*\//g)])
    .map(([, text]) => text.replace(/^ *\* ?/gm, ''));
}

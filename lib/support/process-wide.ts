/** One value for the process, which the ESM and CommonJS builds have in common. */
export function processWide<T>(name: string, make: () => T): T {
  const holder = globalThis as Record<symbol, unknown>;
  const key = Symbol.for(`keepfresh.${name}`);
  holder[key] ??= make();
  return holder[key] as T;
}

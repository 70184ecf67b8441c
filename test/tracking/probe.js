/** Tells which tables a write evicts and a read depends on, by entries of a real cache. */
export function probeOn({ manager }, tables) {
  const cache = manager.cache('probe', { track: true });
  const missing = async () =>
    (await Promise.all(tables.map(async (table) => ((await cache.has(table)) ? [] : table)))).flat();
  let reads = 0;
  return {
    async writtenBy(write) {
      for (const table of tables) await cache.getOrLoad(table, () => manager.dependsOn(`table:${table}`) ?? true);
      await write();
      return missing();
    },
    /** `undefined` if the load is not stored at all. */
    async readBy(read) {
      const found = [];
      const key = `read ${reads++}`;
      for (const table of tables) {
        await cache.getOrLoad(key, async () => (await read(), true));
        if (!(await cache.has(key))) return undefined;
        await manager.changed(`table:${table}`);
        if (!(await cache.has(key))) found.push(table);
      }
      return found;
    },
  };
}

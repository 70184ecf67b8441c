/** What clients saw, in the order of one counter. Each row's version only grows. */
export class History {
  time = 0;
  reads = [];
  writes = [];

  tick() {
    return ++this.time;
  }

  /**
   * The reads that are older than a write which responded before they began. A write that could not reach Redis
   * binds its own instance from its response, and the others from its replay: those between are `excused`.
   */
  check() {
    const events = [
      ...this.writes.map((write) => ({ at: write.responded, write, binds: [write.instance, 'responded'] })),
      ...this.writes.map((write) => ({ at: write.replayed, write, binds: ['all'] })),
      ...this.reads.map((read) => ({ at: read.started, read })),
    ].sort((a, b) => a.at - b.at);
    const floors = new Map();
    const floor = (scope, id) => floors.get(`${scope} ${id}`) ?? 0;
    const found = { old: [], excused: 0 };
    for (const { write, binds = [], read } of events) {
      for (const scope of binds) floors.set(`${scope} ${write.id}`, Math.max(write.version, floor(scope, write.id)));
      const isBelow = (scope) => read.rows.some(({ id, version }) => version < floor(scope, id));
      if (read && (isBelow('all') || isBelow(read.instance))) found.old.push(read);
      else if (read && isBelow('responded')) found.excused++;
    }
    return found;
  }
}

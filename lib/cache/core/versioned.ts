import type { Partition } from '../../stores/contract.js';

/** Keeps a version's entries in variants of their own. Keys and tags are common, so an eviction reaches all versions. */
export function versioned(partition: Partition, version: string): Partition {
  const prefix = `version ${JSON.stringify(version)}\n`;
  const { prefetch, ticketAt, lease, beginClosing, close } = partition;
  return {
    ticket: (forWrite) => partition.ticket(forWrite),
    overtaken: (ticket, key, tags) => partition.overtaken(ticket, key, tags),
    get: (key, variant, now, peek) => partition.get(key, prefix + variant, now, peek),
    set: (ticket, key, variant, entry, now) => partition.set(ticket, key, prefix + variant, entry, now),
    amend: (key, variant, entry, now) => partition.amend(key, prefix + variant, entry, now),
    commit(change, now) {
      const puts = change.puts.map((put) => ({ ...put, variant: prefix + put.variant }));
      return partition.commit({ ...change, puts, expect: change.expect && { ...change.expect, variant: prefix } }, now);
    },
    usage: () => partition.usage(),
    list: (cursor, search, limit, now) => partition.list(cursor, search, limit, now),
    prefetch:
      prefetch &&
      ((expected, now) => {
        const beside = (): string[] => expected.beside().map((variant) => prefix + variant);
        prefetch.call(partition, { ...expected, variant: prefix + expected.variant, beside }, now);
      }),
    lease:
      lease && ((ticket, key, variant, tags, wait) => lease.call(partition, ticket, key, prefix + variant, tags, wait)),
    ticketAt: ticketAt?.bind(partition),
    beginClosing: beginClosing?.bind(partition),
    close: close?.bind(partition),
  };
}

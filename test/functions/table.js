import { times } from '../support/order.js';

/** Takes any spelling of an id, as a SQL database does. */
export function table() {
  const rows = new Map(times(6, (index) => [index + 1, { id: index + 1, name: 'old' }]));
  const self = {
    rows,
    selects: [],
    writes: [],
    beforeWrite: () => undefined,
    findAll: () => (self.selects.push('all'), [...rows.values()]),
    findById: (id) => (self.selects.push(id), rows.get(Number(id)) ?? null),
    findByIds: (ids) => (self.selects.push(ids), ids.flatMap((id) => rows.get(Number(id)) ?? [])),
    async save({ id = rows.size + 1, name }) {
      await self.beforeWrite();
      self.writes.push(`${id} ${name}`);
      return rows.set(Number(id), { id: Number(id), name }).get(Number(id));
    },
    async deleteById(id) {
      await self.beforeWrite();
      self.writes.push(`${id} deleted`);
      rows.delete(Number(id));
    },
  };
  return self;
}

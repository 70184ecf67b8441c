import { isDeepStrictEqual } from 'node:util';

/**
 * Made before a save. Gives the test of whether a record that is read back shows what was saved. One that does not may
 * come from a replica or from outside the transaction. A `null` that the save has added by itself says nothing.
 */
export function confirmsSaveOf(inputs: readonly unknown[]): (saved: unknown, readBack: unknown) => boolean {
  const cleared = new Set(
    inputs.flatMap((input) => Object.entries(fieldsOf(input)).flatMap(([name, value]) => (value === null ? name : []))),
  );
  return (saved, readBack) => {
    const row = fieldsOf(readBack);
    return Object.entries(fieldsOf(saved)).every(([name, value]) => {
      const isSilent = value === undefined || (value === null && !cleared.has(name)) || !(name in row);
      return isSilent || isDeepStrictEqual(value, row[name]);
    });
  };
}

/** The records of some ORMs show their fields only in their JSON. */
function fieldsOf(record: unknown): Record<string, unknown> {
  const holder = Object(record) as { toJSON?: unknown };
  return Object(typeof holder.toJSON === 'function' ? holder.toJSON() : holder) as Record<string, unknown>;
}

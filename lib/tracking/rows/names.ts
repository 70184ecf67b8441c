/** An insert, a delete, an assignment to any column, or `.` and the column that is assigned. */
export type RowEvent = string;

export const INSERTED: RowEvent = '+';
export const DELETED: RowEvent = '-';
export const ANY_ASSIGNED: RowEvent = '*';
export const assigned = (column: string): RowEvent => `.${column}`;

/** The names of a statement, by the dependency of their table. */
export class RowNames {
  readonly byTable = new Map<string, Set<string>>();

  /** These events, in any row. */
  addEvents(table: string, events: Iterable<RowEvent>): void {
    const names = this.of(table);
    for (const event of events) names.add(`${table}:${event}`);
  }

  /** Any event in a row where the column has one of these values. */
  addValues(table: string, column: string, values: readonly string[]): void {
    const names = this.of(table);
    for (const value of values) names.add(`=${table}.${column}=${value}`);
  }

  /** These events, in a row whose value in the column the writer does not know. */
  addUnknown(table: string, column: string, events: Iterable<RowEvent>): void {
    const names = this.of(table);
    for (const event of events) names.add(`${table}.${column}?${event}`);
  }

  of(table: string): Set<string> {
    return this.byTable.get(table) ?? this.byTable.set(table, new Set()).get(table)!;
  }
}

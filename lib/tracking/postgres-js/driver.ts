/** The parts of postgres.js that the watcher uses. Where versions 3 and 4 differ, a field says whose it is. */
export interface Sql {
  readonly options: Options;
  unsafe(text: string, values: readonly unknown[]): Query;
}

export interface Options {
  readonly max: number;
  readonly database: string;
  readonly types: Readonly<Record<string, { readonly from?: unknown }>>;
  readonly transform: Readonly<Record<'column' | 'value' | 'row', { readonly from?: { readonly name: string } }>>;
  onclose: ((...args: unknown[]) => unknown) | undefined;
}

/** One object for each connection. Version 3 keeps it when it reconnects, and changes its `pid`. */
export interface Backend {
  readonly pid: number | null;
}

export interface Query extends PromiseLike<Result> {
  readonly strings: readonly string[];
  readonly handler: { readonly options?: Options };
  readonly executed: boolean;
  active: boolean;
  /** Set when it is given to a connection. */
  readonly state: Backend | null;
  /** `types` are those of its parameters. */
  readonly statement?: { readonly types?: readonly number[] } | null;
  readonly cursorRows?: number;
  readonly forEachFn?: unknown;
  readonly streaming?: boolean;
  readonly onlyDescribe?: boolean;
  readonly isRaw?: boolean | 'values';
  raw(): Query;

  /** Version 3. `parameters` are replaced by their text when they are sent. */
  readonly canceller?: unknown;
  readonly string?: string;
  readonly parameters?: readonly unknown[];

  /** Version 4. `source` has the parameters as they were sent, and `parts` the queries of a batch. */
  readonly built?: { readonly text: string; readonly values: readonly unknown[] } | null;
  readonly source?: { readonly values?: readonly unknown[] | null } | null;
  readonly parts?: readonly Query[];
  readonly ownParsers?: object | null;
}

export interface Result extends ReadonlyArray<Readonly<Record<string | number, unknown>>> {
  /** Such as `COMMIT`. The list of results of a text with several statements has none. */
  readonly command?: string | null;
  readonly count?: number | null;
  readonly columns?: readonly { readonly name: string; readonly type: number }[] | null;
}

export const isVersion3 = (query: Query): boolean => 'canceller' in query;

/** What is the same for all queries of one instance, also in its transactions and reserved connections. */
export const instanceKeyOf = (query: Query): unknown => (isVersion3(query) ? query.canceller : query.handler.options);

/** The text with its fragments filled in, once the driver has built it. */
export const textOf = (query: Query): string | undefined => (isVersion3(query) ? query.string : query.built?.text);

/** The properties of a query that hold the functions which settle its promise. */
export const settlersOf = (query: Query): readonly [string, string] =>
  isVersion3(query) ? ['resolve', 'reject'] : ['fulfil', 'fail'];

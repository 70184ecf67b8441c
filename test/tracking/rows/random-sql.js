// Seeded random statements over the forum. Each SELECT has one right result, apart from the order of its rows.
import { random } from '../../chaos/random.js';
import { JOINS, TABLES } from './forum.js';

const NAMES = Object.keys(TABLES);
const columnsOf = (table) => Object.keys(TABLES[table].columns);
const keysOf = (table) => columnsOf(table).slice(0, TABLES[table].keys);
const EDGES = JOINS.flatMap((pair) => [pair, pair.toReversed()]).map((pair) => pair.flatMap((side) => side.split('.')));

/** Gives `select()` and `write()`, which give `{ sql, values }` with `$1`, `$2` and so on in the order of the text. */
export function randomSql(seed, dialect) {
  const next = random(seed);
  const chance = (percent) => next(100) < percent;
  const pick = (list) => list[next(list.length)];
  const some = (most, make) => Array.from({ length: 1 + next(most) }, make);
  let values;
  let aliases;

  /** A literal or a parameter, now and then in another spelling. */
  function value(table, column) {
    let chosen = pick(TABLES[table].columns[column]);
    if (typeof chosen === 'number' && chance(12)) chosen = pick([`0${chosen}`, ` +${chosen} `, `${chosen}`]);
    else if (chosen.length === 36 && dialect === 'postgres' && chance(25))
      chosen = chosen.toUpperCase().replaceAll('-', '');
    if (chance(50)) return `#${values.push(chosen) - 1}`;
    return typeof chosen === 'number' ? (chance(6) ? `${chosen - 1} + 1` : String(chosen)) : `'${chosen}'`;
  }

  /** A source is `{ alias, table, columns }`. */
  function condition(sources, depth = 0) {
    const { alias, table, columns } = pick(sources);
    const column = chance(40) ? columns[0] : pick(columns);
    const [name, one] = [alias ? `${alias}.${column}` : column, () => value(table, column)];
    const kind = next(depth > 1 ? 70 : 100);
    if (kind < 38) return chance(85) ? `${name} = ${one()}` : `${one()} = ${name}`;
    if (kind < 52) return `${name} ${chance(15) ? 'NOT IN' : 'IN'} (${some(3, one).join(', ')})`;
    if (kind < 58) return `${name} ${pick(['<', '>=', '<>'])} ${one()}`;
    if (kind < 66) return `${name} IS ${pick(['NULL', 'NULL', 'NOT NULL'])}`;
    if (kind < 70) return `${name} BETWEEN ${one()} AND ${one()}`;
    const inner = () => condition(sources, depth + 1);
    if (kind < 76) return `${inner()} OR ${inner()}`;
    if (kind < 80) return `(${name} = ${one()} OR ${name} = ${one()})`;
    if (kind < 83) return `NOT (${inner()} AND ${inner()})`;
    if (kind < 86) return `CASE WHEN ${inner()} AND ${name} = ${one()} AND ${inner()} THEN 0 ELSE 1 END = 1`;
    const related = alias && relatedTo(sources);
    if (!related) return inner();
    const { source, own, outer } = related;
    const from = `FROM ${source.table} ${source.alias}`;
    if (kind < 93)
      return `${pick(['', 'NOT '])}EXISTS (SELECT 1 ${from} WHERE ${own} = ${outer}${and([source], depth + 1)})`;
    return `${outer} IN (SELECT ${own} ${from} WHERE ${condition([source], depth + 1)})`;
  }

  const and = (sources, depth, percent = 30) => (chance(percent) ? ` AND ${condition(sources, depth)}` : '');
  const where = (sources, percent) => (chance(percent) ? ` WHERE ${condition(sources)}${and(sources, 0)}` : '');
  const sourceOn = (table) => ({ alias: `t${aliases++}`, table, columns: columnsOf(table) });
  const columnIn = (sources) => ((source) => `${source.alias}.${pick(source.columns)}`)(pick(sources));
  const keysIn = ({ alias, table }) => keysOf(table).map((key) => `${alias}.${key}`);
  const limit = () => ` LIMIT ${1 + next(3)}${chance(35) ? ` OFFSET ${next(3)}` : ''}`;

  /** A new source that can be joined to one of these. */
  function relatedTo(sources) {
    const { alias, table: from, columns } = pick(sources);
    const edges = EDGES.filter(([table, column]) => table === from && columns.includes(column));
    if (edges.length === 0) return undefined;
    const [, column, table, own] = pick(edges);
    const source = sourceOn(table);
    const isToOne = keysOf(table).join() === own || own === 'email';
    return { source, column: own, own: `${source.alias}.${own}`, outer: `${alias}.${column}`, isToOne };
  }

  /** The table itself, or a derived table with its columns. */
  function operand(source) {
    if (chance(80)) return `${source.table} ${source.alias}`;
    const inner = sourceOn(source.table);
    const list = inner.columns.map((column) => `${inner.alias}.${column}`).join(', ');
    const related = chance(30) && relatedTo([inner]);
    const join = related?.isToOne
      ? ` ${pick(['JOIN', 'LEFT JOIN'])} ${related.source.table} ${related.source.alias} ON ${related.own} = ${related.outer}`
      : '';
    const from = `FROM ${inner.table} ${inner.alias}${join}${where(join ? [inner, related.source] : [inner], 40)}`;
    const order = `ORDER BY ${[columnIn([inner]), ...keysIn(inner)].join(', ')}`;
    const kind = next(10);
    if (kind < 2) source.extra = `${source.alias}.n`;
    const window = source.extra ? `, ${pick(['count(*) OVER ()', `row_number() OVER (${order})`])} AS n` : '';
    return `(SELECT ${kind === 2 ? 'DISTINCT ' : ''}${list}${window} ${from}${kind > 5 ? ` ${order}${limit()}` : ''}) ${source.alias}`;
  }

  function subquery(sources) {
    const related = relatedTo(sources);
    const { source, own, outer } = related;
    const from = `FROM ${source.table} ${source.alias} WHERE ${own} = ${outer}${and([source], 1)}`;
    if (chance(60)) return `(SELECT count(${pick(['*', columnIn([source])])}) ${from})`;
    return `(SELECT ${columnIn([source])} ${from} ORDER BY ${keysIn(source).join(', ')} LIMIT 1)`;
  }

  function select() {
    const sources = [sourceOn(pick(NAMES.slice(0, -1)))];
    const total = keysIn(sources[0]);
    let from = operand(sources[0]);
    for (let joins = pick([0, 1, 1, 1, 2, 2, 3]); joins > 0; joins--) {
      const { source, own, outer, isToOne } = relatedTo(sources);
      const nested = chance(10) && relatedTo([source]);
      const added = nested ? [source, nested.source] : [source];
      const right = nested
        ? `(${operand(source)} ${pick(['JOIN', 'LEFT JOIN'])} ${operand(nested.source)} ON ${nested.own} = ${nested.outer})`
        : operand(source);
      sources.push(...added);
      from += ` ${pick(['JOIN', 'LEFT JOIN', 'LEFT JOIN'])} ${right} ON ${own} = ${outer}${and(sources, 1, 25)}`;
      if (!isToOne) total.push(...keysIn(source));
      if (nested && !nested.isToOne) total.push(...keysIn(nested.source));
    }
    from += where(chance(60) ? sources.slice(0, 1) : sources, 65);

    const kind = next(100);
    if (kind < 10) return `SELECT count(*) AS n, count(${columnIn(sources)}) AS m FROM ${from}`;
    if (kind < 18) {
      const group = columnIn(sources);
      return `SELECT ${group} AS g, count(${columnIn(sources)}) AS n FROM ${from} GROUP BY ${group}${chance(30) ? ' HAVING count(*) > 1' : ''}`;
    }
    if (kind < 28)
      return `SELECT DISTINCT ${columnIn(chance(60) ? sources.slice(0, 1) : sources)} AS d FROM ${from}${chance(50) ? ` ORDER BY 1${limit()}` : ''}`;
    const outputs = sources.flatMap(({ alias, columns, extra }) => {
      const share = pick([20, 60, 100]);
      return [
        ...columns.filter((_, index) => chance(index === 0 ? 80 : share)).map((column) => `${alias}.${column}`),
        ...(extra ? [extra] : []),
      ];
    });
    outputs.push(
      chance(30)
        ? subquery(sources)
        : chance(8)
          ? 'count(*) OVER ()'
          : `coalesce(${some(1, () => columnIn(sources))}, NULL)`,
    );
    const isStar = sources.length === 1 && chance(40);
    const list = isStar ? '*' : outputs.map((output, index) => `${output} AS c${index}`).join(', ');
    if (chance(50)) return `SELECT ${list} FROM ${from}`;
    const last = outputs.length - 1;
    const first = pick([
      [],
      [],
      [columnIn(sources)],
      isStar ? [] : [pick([`c${last}`, `${last + 1}`, `c${next(last + 1)}`])],
    ]);
    return `SELECT ${list} FROM ${from} ORDER BY ${[...first.map((each) => each + pick(['', ' DESC'])), ...total].join(', ')}${chance(85) ? limit() : ''}`;
  }

  function write() {
    const table = pick([...NAMES, 'users', 'posts', 'comments']);
    const columns = columnsOf(table);
    const stored = (column) => (chance(8) ? 'NULL' : value(table, column));
    const filter = () =>
      chance(55) ? ` WHERE ${columns[0]} = ${value(table, columns[0])}` : where([{ table, columns }], 95);
    const assignments = () =>
      [...new Set(some(2, () => pick(columns)))]
        .map((column) => `${column} = ${chance(10) ? column : stored(column)}`)
        .join(', ');
    const kind = next(100);
    const returning = chance(30) && dialect !== 'mysql' ? ` RETURNING ${pick(['*', pick(columns), columns[0]])}` : '';
    if (kind < 45) return `UPDATE ${table} SET ${assignments()}${filter()}${returning}`;
    if (kind < 60) return `DELETE FROM ${table}${filter()}${returning}`;
    const given = columns.filter((_, index) => index < TABLES[table].keys || chance(80));
    const rows = some(chance(80) ? 1 : 2, () => `(${given.map(stored).join(', ')})`).join(', ');
    const target = table === 'users' && chance(40) ? 'email' : keysOf(table).join(', ');
    const upsert = () => (dialect === 'mysql' ? 'ON DUPLICATE KEY UPDATE' : `ON CONFLICT (${target}) DO UPDATE SET`);
    const conflict = chance(30) ? ` ${upsert()} ${assignments().replace(/(\w+) = \1\b/g, `$1 = ${table}.$1`)}` : '';
    return `INSERT INTO ${table} (${given.join(', ')}) VALUES ${rows}${conflict}${returning}`;
  }

  const numbered = (make) => () => {
    [values, aliases] = [[], 0];
    const used = [];
    return { sql: make().replace(/#(\d+)/g, (_, index) => `$${used.push(values[index])}`), values: used };
  };
  return { select: numbered(select), write: numbered(write) };
}

import { expect } from 'chai';
import { RowPlan } from '../../../lib/tracking/rows/index.js';
import { tokenize } from '../../../lib/tracking/sql/tokens.js';
import { readSchema } from '../../../lib/tracking/sqlite/schema-reader.js';
import { random } from '../../chaos/random.js';
import { SQLITE_DRIVERS } from '../databases.js';
import { schemaOf } from './forum.js';
import { randomSql } from './random-sql.js';

const PIECES =
  `( ) [ ] , . ; : :: * = ' " $1 ? -- /* 1 select from where join left on as in and or case end order by limit values
  set returning default lateral distinct over insert update delete into conflict do id posts t0`.split(/\s+/);

describe('the parser of row precision', () => {
  let schema;
  before(() => {
    const db = new SQLITE_DRIVERS.libsql(':memory:');
    db.exec(schemaOf('sqlite'));
    schema = readSchema((sql) => db.prepare(sql).all(), new Set());
    db.close();
  });

  function analyse(tokens, parameters = []) {
    const plan = new RowPlan(tokens, schema);
    const facts = { parameters, result: { names: undefined, rows: [[1, 'a']], isCut: false } };
    return [plan.read(facts), plan.written(facts)];
  }

  it('gives names or a reason for any malformed statement, and never throws', () => {
    const [next, { select, write }] = [random(1), randomSql(2, 'postgres')];
    const outcomes = { true: 0, false: 0 };
    for (let count = 0; count < 6000; count++) {
      const { sql, values } = next(3) === 0 ? write() : select();
      const parts = sql.split(/(?<=[ (),.])|(?=[(),.])/);
      for (let edits = 1 + next(3); edits > 0; edits--)
        parts.splice(
          next(parts.length),
          [0, 1, 1, next(30)][next(4)],
          ...(next(2) ? [` ${PIECES[next(PIECES.length)]} `] : []),
        );
      const text = parts.join('');
      expect(() => {
        outcomes[analyse(tokenize(text, next(2) ? 'postgres' : 'sqlite'), values).some(({ ok }) => ok)]++;
      }, text).not.to.throw();
    }
    expect(Math.min(outcomes.true, outcomes.false)).to.be.above(300);
  });

  const nest = (depth, wrap, core) => (depth === 0 ? core : nest(depth - 1, wrap, wrap(core)));
  const SHAPES = {
    parentheses: (n) => `SELECT id FROM posts WHERE ${'('.repeat(n)}id = 1${')'.repeat(n)}`,
    'unclosed parentheses': (n) => `SELECT ${'('.repeat(n)}`,
    subqueries: (n) => nest(n, (inner) => `SELECT id FROM posts WHERE id IN (${inner})`, 'SELECT 1'),
    'derived tables': (n) =>
      nest(n, (inner) => `SELECT DISTINCT * FROM (${inner}) d ORDER BY id`, 'SELECT * FROM posts'),
    'subqueries in ORDER BY': (n) =>
      nest(n, (inner) => `SELECT (${inner}) FROM posts ORDER BY id, score, 1`, 'SELECT 1'),
    conditions: (n) => `SELECT id FROM posts WHERE ${Array(n).fill('(id = 1 AND score = id)').join(' OR ')}`,
    joins: (n) =>
      `SELECT 1 FROM posts p ${Array.from({ length: n }, (_, at) => `JOIN users u${at} ON u${at}.id = p.id`).join(' ')}`,
    'outputs that are ordered by': (n) =>
      `SELECT ${Array(n).fill('id + 1')} FROM posts ORDER BY ${Array(n).fill('score')}`,
    rows: (n) => `INSERT INTO posts VALUES ${Array(n).fill("(1, 1, 'a', 1, 'a')")}`,
    'dotted names': (n) => `SELECT ${Array(n).fill('a').join('.')} FROM posts`,
  };
  for (const [name, shape] of Object.entries(SHAPES)) {
    it(`looks at each token a bounded number of times, however many ${name} there are`, () => {
      for (const size of [10, 30, 60, 400, 1500]) {
        let looks = 0;
        const counted = (token) => new Proxy(token, { get: (target, key) => (looks++, target[key]) });
        const tokens = tokenize(shape(size), 'postgres').map(counted);
        analyse(tokens);
        expect(looks / tokens.length, `${size}`).to.be.within(0, 600);
      }
    });
  }
});

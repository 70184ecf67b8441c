import { IdField } from '../functions/id-field.js';
import { ReadBacks, tryInspect } from '../functions/read-back.js';
import { LIST_TAG, type Repository } from '../functions/repository.js';
import type { CacheableOptions } from '../http/declarations/options.js';
import type { Context, RouteContext } from '../http/request/context.js';
import { evictBeforeReadBack } from '../http/write/route-write.js';
import { partText } from '../keys/key.js';
import { KeepfreshError } from '../support/errors.js';
import { noop } from '../support/maybe.js';
import { badOption, checkNames, hasMethods, optional } from '../support/options.js';
import type { Controller, HandlerContext } from './controller.js';

export interface CrudOptions<Input = unknown, Id = unknown, IdName extends string = string> extends Pick<
  CacheableOptions,
  'scope' | 'ttl'
> {
  /** Turns a request's body into what `save` takes. A throw is a 400. Default: any JSON object, without its id. */
  parse?: (body: unknown) => Input | PromiseLike<Input>;
  /** The field that holds a record's id. Default: `'id'`. */
  id?: IdName;
  /** Turns the text of a URL into an id. A throw, `NaN` or `undefined` is a 404. Default: the text as it is. */
  parseId?: (text: string) => Id | undefined | PromiseLike<Id | undefined>;
}

/** What `parseId` gives must be the repository's id, unless its type says nothing, as in a plain `CrudOptions`. */
type Fitting<ParsedId, Id> = unknown extends ParsedId ? unknown : Pick<CrudOptions<unknown, Id>, 'parseId'>;

export type CrudRoutes<Path extends string> = Controller<
  `GET ${Path}` | `GET ${Path}/:id` | `POST ${Path}` | `PUT ${Path}/:id` | `DELETE ${Path}/:id`
>;

/**
 * Returns the list, get, create, replace and delete routes of a REST resource, with their caching. If the repository's ids
 * are not strings, pass `parseId`.
 *
 * @example
 * routes.mount(app, crudRoutes('/persons', repository, { parseId: Number }));
 */
export function crudRoutes<Path extends string, T, Id, Input, IdName extends string = string, ParsedId = unknown>(
  path: Path,
  repository: Repository<T, Id, Input>,
  options: CrudOptions<unknown, ParsedId, IdName> & NoInfer<Fitting<ParsedId, Id>> = {} as never,
): CrudRoutes<Path> {
  const place = 'crudRoutes()';
  if (typeof path !== 'string' || !path.startsWith('/'))
    throw badOption(`the path of ${place}`, path, 'a path such as "/persons"');
  if (!hasMethods(repository, 'findAll', 'findById', 'save', 'deleteById')) {
    throw badOption(`the repository of ${place}`, repository, 'an object with findAll, findById, save and deleteById');
  }
  checkNames(options, ['parse', 'id', 'parseId', 'scope', 'ttl'], place);
  const { scope, ttl } = options;
  const idField = new IdField(options.id, place);
  const parse = optional(options.parse, 'function', `parse of ${place}`) ?? ((body) => without(idField.name, body));
  const parseId = optional(options.parseId, 'function', `parseId of ${place}`) ?? ((text) => text as Id);
  const item = `${path.replace(/\/$/, '')}/:id`;
  const key = `{result.${idField.name}}`;
  const readBacks = new ReadBacks();
  /** The requests whose response is exactly what a GET would send, and so may be put. */
  const confirmed = new WeakSet<object>();
  const put = { key, scope, unless: ({ request }: RouteContext) => !confirmed.has(request as object) };
  const tags = [LIST_TAG];

  async function input(body: unknown): Promise<Input> {
    try {
      return (await parse(body)) as Input;
    } catch (error) {
      const { status, message } = Object(error) as { status?: number; message?: string };
      throw status ? error : httpError(400, message ?? String(error), error);
    }
  }

  async function idIn({ id: text }: HandlerContext['params']): Promise<Id | undefined> {
    try {
      const id = await parseId(text!);
      return id === null || Number.isNaN(id) ? undefined : (id as Id | undefined);
    } catch {
      return undefined;
    }
  }

  async function find(id: Id | undefined): Promise<T | undefined> {
    return (id === undefined ? undefined : await repository.findById(id)) ?? undefined;
  }

  async function existing(params: HandlerContext['params']): Promise<{ record: T; id: Id }> {
    const asked = await idIn(params);
    const record = await find(asked);
    if (record === undefined) throw httpError(404, 'Not Found');
    return { record, id: (idField.of(record) ?? asked) as Id };
  }

  /** The id as the record's JSON has it, which is what a client puts in a URL. */
  function jsonOf(id: unknown): unknown {
    return tryInspect(() => (id as { toJSON?(): unknown }).toJSON?.()) ?? id;
  }

  /** Saves and evicts. The response is what `save` returned; the read-back only decides whether it is put. */
  async function save(record: Input, context: HandlerContext): Promise<T> {
    const saved = await repository.save(record);
    const id = idField.of(saved);
    const text = tryInspect(() => partText(jsonOf(id)));
    if (text === undefined) return saved;
    const exchange = (context as Partial<Context>).exchange?.();
    const core = exchange && (await evictBeforeReadBack(exchange.req, [text], tags));
    // Inside a transaction nothing is put.
    if (!core || core.isInTransaction) return saved;

    await readBacks.run(async (isLate) => {
      const stored = await find(await idIn({ id: text })).catch(noop);
      if (stored === undefined && typeof id !== 'string' && !options.parseId)
        core.reportOnce(`parseId of ${path}`, () => needsParseId(path, id));
      if (stored !== undefined && !isLate() && JSON.stringify(stored) === JSON.stringify(saved))
        confirmed.add(context.request as object);
    });
    return saved;
  }

  // Items are stored and evicted only under the id that the repository itself reports, however the URL spells it.
  const routes: Controller = {
    [`GET ${path}`]: { cacheable: { tags, query: false, scope, ttl }, handle: () => repository.findAll() },
    [`GET ${item}`]: {
      cacheable: {
        key: '{params.id}',
        query: false,
        scope,
        ttl,
        unless: ({ params, result }) => idField.isAlias(params.id, result),
      },
      handle: async ({ params }) => find(await idIn(params)),
    },
    [`POST ${path}`]: {
      status: 201,
      put,
      evict: { tags },
      handle: async (context) => save(await input(context.body), context),
    },
    [`PUT ${item}`]: {
      put,
      evict: { tags },
      async handle(context) {
        const changed = await input(context.body);
        const { record, id } = await existing(context.params);
        idField.check(record, id);
        return save({ ...changed, [idField.name]: id }, context);
      },
    },
    [`DELETE ${item}`]: {
      status: 204,
      evict: { key, tags },
      async handle({ params }) {
        const { id } = await existing(params);
        await repository.deleteById(id);
        return { [idField.name]: jsonOf(id) };
      },
    },
  };
  return routes as CrudRoutes<Path>;
}

function needsParseId(path: string, id: unknown): KeepfreshError {
  return new KeepfreshError(
    'KEEPFRESH_BAD_OPTION',
    `crudRoutes("${path}") saved a record whose id has the type ${typeof id}, and findById did not find it by the text ` +
      'of that id, as a GET would ask for it. If findById does not take text, pass parseId, such as parseId: Number.',
  );
}

function without(idName: string, body: unknown): object {
  if (typeof body !== 'object' || body === null || Array.isArray(body))
    throw new Error('The body must be a JSON object.');
  return Object.fromEntries(Object.entries(body).filter(([name]) => name !== idName));
}

/** In the form that both Express and Koa turn into a response. */
function httpError(status: number, message: string, cause?: unknown): Error {
  return Object.assign(new Error(message, { cause }), { status, statusCode: status, expose: true });
}

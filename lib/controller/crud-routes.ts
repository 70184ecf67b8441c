import { IdField } from '../functions/id-field.js';
import { confirmsSaveOf } from '../functions/read-back.js';
import { LIST_TAG, type Repository } from '../functions/repository.js';
import type { CacheableOptions } from '../http/declarations/options.js';
import type { RouteContext } from '../http/request/context.js';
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

/** What `save` takes, whose id a PUT adds from its URL. */
type Parsed<Input, IdName extends string> = Input extends unknown ? Input | Omit<Input, IdName> : never;

export type CrudRoutes<Path extends string> = Controller<
  `GET ${Path}` | `GET ${Path}/:id` | `POST ${Path}` | `PUT ${Path}/:id` | `DELETE ${Path}/:id`
>;

/** List, get, create, replace and delete for one resource. A repository whose ids are not text needs `parseId`. */
export function crudRoutes<Path extends string, T, Id, Input, IdName extends string = 'id'>(
  path: Path,
  repository: Repository<T, Id, Input>,
  options: CrudOptions<NoInfer<Parsed<Input, IdName>>, NoInfer<Id>, IdName> = {},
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
  /** The requests that are answered with what `save` returned, as no record that was read back confirms it. */
  const unread = new WeakSet<object>();
  const put = { key, scope, unless: ({ request }: RouteContext) => unread.has(request as object) };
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

  /** Gives the record as a GET would. What a save returns may be only its input, as with TypeORM. */
  async function save(record: Input, request: unknown): Promise<T> {
    const confirms = confirmsSaveOf([record]);
    const saved = await repository.save(record);
    const stored = await find(idField.of(saved) as Id | undefined).catch(noop);
    if (stored && confirms(saved, stored)) return stored;
    unread.add(request as object);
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
      handle: async ({ body, request }) => save(await input(body), request),
    },
    [`PUT ${item}`]: {
      put,
      evict: { tags },
      async handle({ params, body, request }) {
        const changed = await input(body);
        const { record, id } = await existing(params);
        idField.check(record, id);
        return save({ ...changed, [idField.name]: id }, request);
      },
    },
    [`DELETE ${item}`]: {
      status: 204,
      evict: { key, tags },
      async handle({ params }) {
        const { id } = await existing(params);
        await repository.deleteById(id);
        // As the JSON of the record spells it.
        return { [idField.name]: (id as { toJSON?(): unknown }).toJSON?.() ?? id };
      },
    },
  };
  return routes as CrudRoutes<Path>;
}

function without(idName: string, body: unknown): object {
  if (typeof body !== 'object' || body === null || Array.isArray(body))
    throw new Error('The body must be a JSON object.');
  return Object.fromEntries(Object.entries(body).filter(([name]) => name !== idName));
}

/** In the form that both Express and Koa turn into an answer. */
function httpError(status: number, message: string, cause?: unknown): Error {
  return Object.assign(new Error(message, { cause }), { status, statusCode: status, expose: true });
}

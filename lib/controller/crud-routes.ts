import { idOf, isAlias, LIST_TAG, type Repository } from '../functions/repository.js';
import type { CacheableOptions } from '../http/declarations/options.js';
import { badOption, checkNames, hasMethods, optional } from '../support/options.js';
import type { Controller } from './controller.js';

export interface CrudOptions<Input = unknown> extends Pick<CacheableOptions, 'scope' | 'ttl'> {
  /** Turns a request's body into what `save` takes. A throw is a 400. Default: any JSON object, without its `id`. */
  parse?: (body: unknown) => Input | PromiseLike<Input>;
}

export type CrudRoutes<Path extends string> = Controller<
  `GET ${Path}` | `GET ${Path}/:id` | `POST ${Path}` | `PUT ${Path}/:id` | `DELETE ${Path}/:id`
>;

/** List, get, create, replace and delete for one resource. The repository gets ids as the URL spells them. */
export function crudRoutes<Path extends string, T, Id, Input>(
  path: Path,
  repository: Repository<T, Id, Input>,
  options: CrudOptions = {},
): CrudRoutes<Path> {
  const place = 'crudRoutes()';
  if (typeof path !== 'string' || !path.startsWith('/'))
    throw badOption(`the path of ${place}`, path, 'a path such as "/persons"');
  if (!hasMethods(repository, 'findAll', 'findById', 'save', 'deleteById')) {
    throw badOption(`the repository of ${place}`, repository, 'an object with findAll, findById, save and deleteById');
  }
  checkNames(options, ['parse', 'scope', 'ttl'], place);
  const { scope, ttl } = options;
  const parse = optional(options.parse, 'function', `parse of ${place}`) ?? withoutId;
  const item = `${path.replace(/\/$/, '')}/:id`;
  const put = { key: '{result.id}', scope };
  const tags = [LIST_TAG];

  async function input(body: unknown): Promise<Input> {
    try {
      return (await parse(body)) as Input;
    } catch (error) {
      const { status, message } = Object(error) as { status?: number; message?: string };
      throw status ? error : httpError(400, message ?? String(error), error);
    }
  }

  async function existing(id: string | undefined): Promise<T> {
    const record = await repository.findById(id as Id);
    if (record === undefined || record === null) throw httpError(404, 'Not Found');
    return record;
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
        unless: ({ params, result }) => isAlias(params.id, result),
      },
      handle: ({ params }) => repository.findById(params.id as Id),
    },
    [`POST ${path}`]: {
      status: 201,
      put,
      evict: { tags },
      handle: async ({ body }) => repository.save(await input(body)),
    },
    [`PUT ${item}`]: {
      put,
      evict: { tags },
      async handle({ params, body }) {
        const record = await input(body);
        return repository.save({ ...record, id: idOf(await existing(params.id)) ?? params.id });
      },
    },
    [`DELETE ${item}`]: {
      status: 204,
      evict: { key: '{result.id}', tags },
      async handle({ params }) {
        const id = idOf(await existing(params.id)) ?? params.id;
        await repository.deleteById(id as Id);
        return { id };
      },
    },
  };
  return routes as CrudRoutes<Path>;
}

function withoutId(body: unknown): object {
  if (typeof body !== 'object' || body === null || Array.isArray(body))
    throw new Error('The body must be a JSON object.');
  return Object.fromEntries(Object.entries(body).filter(([name]) => name !== 'id'));
}

/** In the form that both Express and Koa turn into an answer. */
function httpError(status: number, message: string, cause?: unknown): Error {
  return Object.assign(new Error(message, { cause }), { status, statusCode: status, expose: true });
}

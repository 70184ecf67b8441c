// What the code blocks of docs/ and the JSDoc examples may use without declaring it.
interface Person {
  id: number;
  name: string;
  city: string;
  version: number;
}

declare const app: import('express').Express;
declare const router: import('@koa/router').default;
declare const handler: import('express').RequestHandler;
declare const authenticate: import('express').RequestHandler;
declare const isAdmin: (req: import('express').Request) => boolean;

declare const manager: import('keepfresh').CacheManager;
declare const cache: import('keepfresh').Cache;
declare const routes: import('keepfresh/express').ExpressCache;
declare const client: ReturnType<typeof import('redis').createClient>;

declare const person: Person;
declare const parsePerson: (body: unknown) => Person;
declare const savePerson: (person: Person) => Promise<Person>;
declare const database: { transaction<T>(work: () => Promise<T>): Promise<T> };
declare const changes: AsyncIterable<{ id: number; acknowledge(): Promise<void> }>;
declare const repository: {
  findAll(): Promise<Person[]>;
  findById(id: number): Promise<Person | null>;
  save(person: Person): Promise<Person>;
  deleteById(id: number): Promise<void>;
};

import { Inject, Injectable } from '@nestjs/common';
import { type Cache, Cacheable, CacheEvict } from 'keepfresh';
import { CACHE } from './cached.js';

export interface Book {
  id: number;
  title: string;
}

@Injectable()
export class BooksService {
  private readonly titles = new Map([[1, 'First']]);

  constructor(@Inject(CACHE) readonly cache: Cache) {}

  @Cacheable((self: BooksService) => self.cache, { key: 'book:{args.0}' })
  async find(id: number): Promise<Book | undefined> {
    const title = this.titles.get(id);
    return title === undefined ? undefined : { id, title };
  }

  // The route has the same key, so this invalidates its responses too.
  @CacheEvict((self: BooksService) => self.cache, { key: 'book:{args.0}' })
  async rename(id: number, title: string): Promise<void> {
    this.titles.set(id, title);
  }

  async findAll(): Promise<Book[]> {
    return Array.from(this.titles, ([id, title]) => ({ id, title }));
  }
}

import {
  BadRequestException,
  Body,
  type CanActivate,
  Controller,
  type ExecutionContext,
  Get,
  Inject,
  NotFoundException,
  Param,
  ParseIntPipe,
  Put,
  UseGuards,
} from '@nestjs/common';
import type { Request } from 'express';
import { BooksService } from './books.service.js';
import { Cached } from './cached.js';

export const API_KEY = process.env.API_KEY ?? 'example';

class KeyGuard implements CanActivate {
  canActivate(context: ExecutionContext): boolean {
    return context.switchToHttp().getRequest<Request>().headers['x-api-key'] === API_KEY;
  }
}

/** Everyone who passes the guard gets the same responses. */
const scope = 'public';

@Controller('books')
@UseGuards(KeyGuard)
export class BooksController {
  constructor(@Inject(BooksService) private readonly books: BooksService) {}

  @Get()
  @Cached((routes) => routes.cacheable({ scope, tags: ['list'] }))
  findAll() {
    return this.books.findAll();
  }

  // A pipe runs after the cache, and would take /books/01 for /books/1, which no write evicts.
  @Get(':id')
  @Cached((routes) =>
    routes.cacheable({ scope, key: 'book:{params.id}', condition: ({ params }) => /^[1-9]\d{0,8}$/.test(params.id!) }),
  )
  async find(@Param('id', ParseIntPipe) id: number) {
    const book = await this.books.find(id);
    if (!book) throw new NotFoundException();
    return book;
  }

  @Put(':id')
  @Cached((routes) => routes.evict({ tags: ['list'] }))
  async rename(@Param('id', ParseIntPipe) id: number, @Body('title') title: unknown) {
    if (typeof title !== 'string' || title.trim() === '')
      throw new BadRequestException('title must be text that is not empty.');
    await this.books.rename(id, title);
    return { id, title };
  }
}

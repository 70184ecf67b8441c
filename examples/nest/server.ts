import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { createCache } from 'keepfresh';
import { jsonBody } from '../json-body.js';
import { quit, readSettings, serve } from '../serving.js';
import { API_KEY, BooksController } from './books.controller.js';
import { BooksService } from './books.service.js';
import { CACHE } from './cached.js';

const { port, framework, store } = readSettings('nest-example:');
if (framework !== 'express') quit(`FRAMEWORK is "${framework}". This example runs on Express.`);

@Module({
  controllers: [BooksController],
  providers: [BooksService, { provide: CACHE, useFactory: () => createCache({ name: 'books', store }) }],
})
class BooksModule {}

const app = await NestFactory.create(BooksModule, { logger: ['error', 'warn'], bodyParser: false });
await app.use(jsonBody).init();

serve(
  app.getHttpAdapter().getInstance(),
  port,
  (origin) => `Books on NestJS at ${origin}/books

Watch the Cache-Status header:
  key='X-API-Key: ${API_KEY === 'example' ? API_KEY : '<your API_KEY>'}'
  curl -i ${origin}/books/1 -H "$key"    # a miss, and then a hit
  curl -i ${origin}/books/1              # the guard refuses, though there is an entry
  curl -i ${origin}/books/1 -H "$key" -X PUT -H 'Content-Type: application/json' -d '{"title":"New"}'
`,
);

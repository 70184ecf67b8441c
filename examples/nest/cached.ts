import { type CallHandler, type ExecutionContext, Inject, Injectable, mixin, UseInterceptors } from '@nestjs/common';
import type { Cache } from 'keepfresh';
import { type ExpressCache, expressCache, type ExpressMiddleware } from 'keepfresh/express';
import { Observable, switchMap } from 'rxjs';

/** The token under which the module provides its cache. */
export const CACHE = Symbol('cache');

/** Runs keepfresh's middleware as an interceptor, which comes after the guards. */
export function Cached(declare: (routes: ExpressCache) => ExpressMiddleware) {
  @Injectable()
  class Interceptor {
    private readonly middleware: ExpressMiddleware;

    constructor(@Inject(CACHE) cache: Cache) {
      this.middleware = declare(expressCache(cache));
    }

    intercept(context: ExecutionContext, next: CallHandler) {
      const http = context.switchToHttp();
      // On a hit the middleware responds by itself, and nothing is emitted.
      return new Observable((passed) =>
        this.middleware(http.getRequest(), http.getResponse(), (error) => {
          if (error) return passed.error(error);
          passed.next(true);
          passed.complete();
        }),
      ).pipe(switchMap(() => next.handle()));
    }
  }
  return UseInterceptors(mixin(Interceptor));
}

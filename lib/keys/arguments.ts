import type { Classes } from '../support/classes.js';
import { causedBy } from '../support/errors.js';
import { digestOf } from './digest.js';
import { callKey } from './key.js';
import { NamingFailure } from './namer.js';

/** The key of one call: the function's name, and a digest of its arguments by value and type. */
export function argumentsKey(functionName: string, args: readonly unknown[], classes: Classes): string | NamingFailure {
  try {
    return callKey(functionName, args.length === 0 ? '' : digestOf(args, classes));
  } catch (error) {
    const what = `${functionName} ran uncached. Give it a key option, because an argument cannot be part of a key`;
    return new NamingFailure(`arguments of ${functionName}`, () => causedBy('KEEPFRESH_BAD_ARGUMENT', what, error));
  }
}

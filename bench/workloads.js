export const person = (id) => ({
  id,
  name: `Person ${id}`,
  email: `person${id}@example.com`,
  city: 'Springfield',
  age: 20 + (id % 50),
  active: true,
});

const PERSONS = Array.from({ length: 500 }, (_, index) => person(index + 1));

/**
 * What each route responds with, and what the client sends. With `distinct`, no URL is asked for twice, and the warm-up is
 * longer so that stores fill.
 */
export const WORKLOADS = {
  small: { value: person(1), headers: {}, warmUpRounds: 4 },
  large: { value: PERSONS, headers: {}, warmUpRounds: 4 },
  gzip: { value: PERSONS, headers: { 'Accept-Encoding': 'gzip' }, warmUpRounds: 4 },
  miss: { value: person(1), headers: {}, distinct: true, warmUpRounds: 8 },
  query: { value: person(1), headers: {}, distinct: true, warmUpRounds: 8 },
};

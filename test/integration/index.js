/**
 * Imports a package of this folder's package.json, or else of the root's. Only `npm run test:all` installs these, so
 * call it inside a test or a hook that `npm test` does not declare (see test/support/selection.js).
 *
 * @example const { Sequelize } = await importIntegration('sequelize');
 */
export const importIntegration = (name) => import(name);

export { findServer } from '../../scripts/servers.js';

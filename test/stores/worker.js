import { createCache } from 'keepfresh';

createCache();
createCache();
process.disconnect();

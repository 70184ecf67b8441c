import { hash } from 'node:crypto';
import { PAGE_SCRIPT } from './page-script.js';
import { PAGE_STYLE } from './page-style.js';

const source = (text: string): string => `'sha256-${hash('sha256', text, 'base64')}'`;

export const CONTENT_SECURITY_POLICY: string = [
  "default-src 'none'",
  `script-src ${source(PAGE_SCRIPT)}`,
  `style-src ${source(PAGE_STYLE)}`,
  "connect-src 'self'",
  'img-src data:',
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join('; ');

export const PAGE: string = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>keepfresh inspector</title>
<link rel="icon" href="data:,">
<style>${PAGE_STYLE}</style>
<header>
  <h1>keepfresh</h1>
  <label>Cache <select id="cache"></select></label>
  <button id="clear" class="danger">Clear cache</button>
</header>
<p id="status" role="status"></p>
<main>
  <section class="wide">
    <h2>Traffic <small id="own"></small></h2>
    <dl id="totals"></dl>
    <div class="legend">
      <span class="hit">hits</span><span class="miss">misses</span><span class="bypass">bypasses</span>
      <small id="scale"></small>
    </div>
    <svg id="chart" viewBox="0 0 600 100" preserveAspectRatio="none" role="img" aria-label="Reads in each of the last 60 seconds"></svg>
    <div class="axis"><small>60 s ago</small><small>now</small></div>
  </section>
  <section class="wide">
    <h2>Routes <small>in this process</small></h2>
    <table id="routes"></table>
  </section>
  <section id="verified" class="wide" hidden>
    <h2>Findings <small id="checks"></small></h2>
    <table id="findings"></table>
  </section>
  <section id="tracked" hidden>
    <h2>Dependencies <small>of tracked loads in this process</small></h2>
    <table id="dependencies"></table>
  </section>
  <section id="ended" hidden>
    <h2>What invalidates entries <small>counted by the next read</small></h2>
    <table id="causes"></table>
  </section>
  <section id="fell-back" class="wide" hidden>
    <h2>Statements tracked by whole tables <small>they invalidate, or are invalidated by, more than their own rows</small></h2>
    <table id="fallbacks"></table>
  </section>
  <section>
    <h2>Keys <small>of all processes that share the store</small></h2>
    <form id="tools">
      <input id="search" type="search" placeholder="Search keys and tags" aria-label="Search keys and tags">
      <button id="evict-tag" type="button" disabled>Evict as tag</button>
    </form>
    <table id="keys"></table>
    <nav><button id="previous">Previous</button><small id="page"></small><button id="next">Next</button></nav>
  </section>
  <section>
    <h2>Recent evictions <small>by this process</small></h2>
    <table id="evictions"></table>
  </section>
</main>
<script>${PAGE_SCRIPT}</script>
</html>
`;

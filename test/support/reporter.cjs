// Prints a line for each test file, and then mocha's usual summary. Mocha can only load a reporter that is CommonJS.

module.exports = class FileReporter {
  failures = [];

  constructor(runner) {
    this.stats = runner.stats;
    let file;
    const count = (outcome) => file && file.counts[outcome]++;
    const printFile = () => {
      if (!file) return;
      const { path, started, counts } = file;
      const outcomes = Object.entries(counts).flatMap(([outcome, tests]) => (tests ? `${tests} ${outcome}` : []));
      const seconds = ((performance.now() - started) / 1000).toFixed(1);
      console.log(`${counts.failed ? 'FAIL' : 'ok  '} ${path.padEnd(44)} ${outcomes.join(', ')} (${seconds}s)`);
    };

    runner.on('suite', (suite) => {
      const path = suite.file?.slice(process.cwd().length + 1);
      if (path === undefined || path === file?.path) return;
      printFile();
      file = { path, started: performance.now(), counts: { ok: 0, failed: 0, skipped: 0 } };
    });
    runner.on('pass', () => count('ok'));
    runner.on('pending', () => count('skipped'));
    runner.on('fail', (test, error) => {
      count('failed');
      // Where mocha's summary looks for the errors of a test that failed once, or more than once.
      if (test.err && error instanceof Error) (test.err.multiple ??= []).push(error);
      else test.err = error;
      this.failures.push(test);
    });
    runner.on('end', printFile);
  }

  async done(failures, exit) {
    const { reporters } = await import('mocha');
    reporters.Base.prototype.epilogue.call(this);
    exit(failures);
  }
};

const tasks = [];

/** Runs after the present test, last first. */
export function afterTest(task) {
  tasks.push(task);
}

export async function runCleanUps() {
  while (tasks.length > 0) await tasks.pop()();
}

// Keeping work from queueing up.

// Gives a function that asks for `work` to be done. Only so many runs go at a time, and calls that come meanwhile lead
// to one more. So nothing queues up, and the last run always sees the last state.
export function throttled(work, onError, most = 1) {
  let running = 0, wanted = false;
  return async () => {
    wanted = true;
    if (running === most) return;
    running += 1;
    while (wanted) {
      wanted = false;
      await work().catch(onError);
    }
    running -= 1;
  };
}

// Questions to the server.

export async function ask(path, question) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(question) };
  const response = await fetch(path, options).catch(() => {
    throw new Error("The server does not answer. Is `xrom explore` still running?");
  });
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

export async function askFrame(question) {
  const buffer = await (await ask("frame", question)).arrayBuffer();
  const length = new DataView(buffer).getUint32(0, true);
  const frame = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  const numbers = new Float32Array(buffer, 4 + length), points = frame.picture?.points ?? 0;
  frame.places = numbers.subarray(0, 2 * points);
  frame.shades = numbers.subarray(2 * points, 3 * points);
  frame.arrows = numbers.subarray(3 * points);
  return frame;
}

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

// Questions to the server. An exported page has another module in this one's place.

async function ask(path, question) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(question) };
  const response = await fetch(path, options).catch(() => {
    throw new Error("The server does not answer. Is `xrom explore` still running?");
  });
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

export const askModel = async () => (await ask("model", {})).json();
export const askCurve = async (question) => (await ask("curve", question)).json();
export const askCheck = async (question) => (await ask("check", question)).json();
export const askVtu = async (question) => (await ask("vtu", question)).blob();

export async function askFrame(question) {
  const buffer = await (await ask("frame", question)).arrayBuffer();
  const length = new DataView(buffer).getUint32(0, true);
  const frame = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  const numbers = new Float32Array(buffer, 4 + length);
  const points = frame.picture?.points ?? 0;
  frame.places = numbers.subarray(0, 2 * points);
  frame.shades = numbers.subarray(2 * points, 3 * points);
  frame.velocity = [numbers.subarray(3 * points, 4 * points), numbers.subarray(4 * points, 5 * points)];
  frame.onSide = numbers.subarray(5 * points);
  return frame;
}

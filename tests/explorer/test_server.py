"""The server's answers and refusals, with no browser."""

import http.client
import json
import re
import signal
import subprocess
import sys
import urllib.request

import meshio
import numpy as np
import pytest

import xrom
from xrom._explorer.answers import Explorer
from xrom._explorer.server import Server

from ..helpers import uniform

POINT = [0.1, 0.2, 1.0, 0.5]


def send(server, method, path, body=None, headers=None):
    connection = http.client.HTTPConnection(*server.server_address, timeout=60)
    try:
        connection.request(method, path, body, {"Content-Type": "application/json"} | (headers or {}))
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def ask(server, path, **question):
    status, body = send(server, "POST", f"/{path}", json.dumps(question))
    assert status == 200, body
    return body


def frame(server, **question):
    """With the places and the field in the model's units."""
    body = ask(server, "frame", **question)
    model = json.loads(ask(server, "model"))
    end = 4 + int.from_bytes(body[:4], "little")
    header = json.loads(body[4:end])
    numbers = np.frombuffer(body[end:], "<f4")
    count = header["picture"]["points"]
    low, high = header["picture"]["range"]
    axes = [axis for axis in range(len(model["size"])) if axis != question.get("across")]
    places = np.array(model["low"])[axes] + numbers[: 2 * count].reshape(-1, 2) * np.array(model["size"])[axes]
    return header, places, low + numbers[2 * count : 3 * count] * (high - low)


def test_a_frame_is_the_models_answer_on_the_moved_shape(serve, shape_rom):
    server = serve(shape_rom)
    point = [0.1, 0.18, 0.1]
    flow = shape_rom.evaluate(point)
    header, places, speed = frame(server, values=point, field="speed")
    assert header["status"] == "ok" and header["outputs"] == pytest.approx(list(flow.outputs().values()))
    assert header["output_errors"] == pytest.approx(list(flow.output_error_estimates().values()))
    assert places == pytest.approx(flow.nodes(), abs=1e-6) and abs(places - shape_rom.problem.nodes).max() > 0.1
    assert speed == pytest.approx(np.linalg.norm(flow.velocity(), axis=1), abs=1e-6)
    assert frame(server, values=point, field="pressure")[2] == pytest.approx(flow.pressure_at(flow.nodes()), abs=1e-4)
    header, _, upward = frame(server, values=point, field="y velocity")
    assert upward == pytest.approx(flow.velocity()[:, 1], abs=1e-6)
    assert header["picture"]["diverging"] and sum(header["picture"]["range"]) == 0


def test_a_slice_of_couette_flow(serve, couette):
    server = serve(couette)
    for across, level in ((0, 0.7), (1, 0.3), (2, 0.5)):
        _, places, field = frame(server, values=[1.5], field="x velocity", across=across, level=level)
        heights = level if across == 1 else places[:, 0 if across == 0 else 1]
        assert len(field) and field == pytest.approx(1.5 * heights, abs=1e-5)
        assert frame(server, values=[1.5], field="vorticity", across=across, level=level)[2] == pytest.approx(1.5)
    assert len(frame(server, values=[1.5], field="speed", across=0, level=9)[1]) == 0


def test_an_answer_is_not_called_ok_until_it_is_judged(serve, unchecked):
    server = serve(unchecked)
    point = [0.05] * 4
    assert frame(server, values=point, field="speed")[0]["status"] is None
    assert (
        frame(server, values=point, field="speed", careful=True)[0]["status"] == unchecked.solve(point).status != "ok"
    )
    assert json.loads(ask(server, "curve", values=point, along="nu1"))["status"] is None


def test_the_curve_the_check_and_the_file(serve, channel_rom, tmp_path):
    server = serve(channel_rom)
    curve = json.loads(ask(server, "curve", values=POINT, along="speed", careful=True))
    assert curve["values"] == pytest.approx(np.linspace(0.5, 1.5, 41)) and set(curve["status"]) == {"ok"}
    assert curve["outputs"][4] == pytest.approx(np.array(curve["values"]) * 2 / 3)  # the flux

    check = json.loads(ask(server, "check", values=POINT))
    flow = channel_rom.evaluate(POINT)
    truth = channel_rom.problem.solve(POINT)
    assert check["outputs"] == pytest.approx(list(truth.outputs().values()))
    gap = np.linalg.norm(flow.velocity() - truth.velocity()) / np.linalg.norm(truth.velocity())
    assert check["field_errors"]["velocity"] == pytest.approx(gap)
    (tmp_path / "flow.vtu").write_bytes(ask(server, "vtu", values=POINT))
    assert meshio.read(tmp_path / "flow.vtu").point_data["velocity"][:, :2] == pytest.approx(flow.velocity())


def question(**changes):
    return json.dumps({"values": POINT, "field": "speed"} | changes)


REFUSALS = [
    ("GET", "/", None, {"Host": "example.org"}, 403, "Host header"),
    ("GET", "/", None, {"Host": "localhost.example.org:PORT"}, 403, "Host header"),
    ("POST", "/frame", question(), {"Host": "127.0.0.1:1"}, 403, "Host header"),
    ("POST", "/frame", question(), {"Origin": "http://example.org"}, 403, "own page"),
    ("POST", "/frame", question(), {"Origin": "null"}, 403, "own page"),
    ("GET", "/../server.py", None, {}, 404, "no such file"),
    ("GET", "/%2e%2e/answers.py", None, {}, 404, "no such file"),
    ("GET", "/frame", None, {}, 404, "no such file"),
    ("POST", "/_point", "{}", {}, 404, "/frame"),
    ("POST", "/frame", question(), {"Content-Type": "text/plain"}, 415, "application/json"),
    ("POST", "/frame", None, {"Content-Length": "999999999"}, 413, "at most"),
    ("POST", "/frame", None, {"Content-Length": "-1"}, 411, "Content-Length"),
    *(("POST", "/frame", body, {}, 400, "JSON object") for body in ("{", "[1]", b"\xff\xfe\x00", "[" * 50_000)),
    ("POST", "/frame", question(values=[0.1]), {}, 400, "Expected 4 parameters"),
    ("POST", "/check", question(values=[9, 0, 1, 0]), {}, 400, "nu = 9 is outside"),
    *(
        ("POST", "/vtu", question(values=values), {}, 400, "finite numbers")
        for values in (None, [float("nan")] * 4, ["1"] * 4, [POINT], [True] * 4, [10**400] * 4)
    ),
    ("POST", "/frame", question(field=["speed"]), {}, 400, "Unknown field"),
    ("POST", "/curve", question(along="drag"), {}, 400, "Unknown parameter"),
]


def test_bad_requests_are_refused_and_it_goes_on(serve, channel_rom):
    server = serve(channel_rom)
    host, port = server.server_address
    assert host == "127.0.0.1"
    for method, path, body, headers, expected, message in REFUSALS:
        status, text = send(server, method, path, body, {k: v.replace("PORT", str(port)) for k, v in headers.items()})
        assert status == expected and message in json.loads(text)["error"], (path, headers, text)
    assert send(server, "DELETE", "/")[0] == 501
    assert send(server, "GET", "/", headers={"Host": f"localhost:{port}"})[0] == 200
    assert frame(server, values=POINT, field="vorticity")[0]["status"] == "ok"


def test_a_fault_of_its_own_leaves_it_running(serve, channel_rom, capsys):
    server = serve(channel_rom)
    server.answers["/curve"] = lambda question: 1 / 0
    assert send(server, "POST", "/curve", "{}")[0] == 500 and "ZeroDivisionError" in capsys.readouterr().err
    assert frame(server, values=uniform(channel_rom.problem, 1)[0].tolist(), field="speed")[0]["status"] == "ok"


def test_a_port_that_cannot_be_had(serve, channel_rom):
    for port, message in ((serve(channel_rom).server_address[1], "Cannot listen.*--port"), (70_000, "port must be")):
        with pytest.raises(xrom.XromError, match=message):
            Server(Explorer(channel_rom, ""), port)


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
def test_the_command_prints_its_address_and_ends_on_a_signal(couette, tmp_path):
    couette.save(tmp_path / "m.xrom")
    command = [sys.executable, "-m", "xrom", "explore", tmp_path / "m.xrom", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            address = process.stdout.readline().strip()
            assert re.fullmatch(r"http://127\.0\.0\.1:\d+/", address)
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address) as page:
                assert b"<canvas" in page.read() and "default-src 'self'" in page.headers["Content-Security-Policy"]
        finally:
            process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 143 and "Traceback" not in process.stderr.read()

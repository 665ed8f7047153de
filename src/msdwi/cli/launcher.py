"""Local jobs start as copies of one process, so that a run imports each library once and not in every job.

Snakemake still runs `msdwi stage ...` for each job. That process hands its words, folder, environment and streams to
the launcher, and waits for the copy's exit status. Whichever of the two is killed, the other ends too. A job that has
no launcher, as on a cluster, does its own work.
"""

import fcntl
import marshal
import os
import select
import signal
import socket
import sys
from contextlib import suppress
from importlib import import_module
from typing import Any, NoReturn

VARIABLE = "MSDWI_LAUNCHER"  # the process number of Snakemake, whose own children alone may use it, and its address
MOST_BYTES = 1 << 20  # of a request
STREAMS = (0, 1, 2)


def _is_same_user(connection: socket.socket) -> bool:
    _, user, _ = memoryview(connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)).cast("I")
    return user == os.getuid()


def start() -> None:
    """Serve this process's jobs until it ends. Only Linux forks safely."""
    import atexit
    import subprocess

    if sys.platform != "linux":
        return
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind("")  # the system chooses an address, which is no file
        listener.listen(socket.SOMAXCONN)
        command = [sys.executable, "-P", "-m", __name__, str(listener.fileno())]
        launcher = subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[listener.fileno()])
        os.environ[VARIABLE] = f"{os.getpid()} {listener.getsockname().hex()}"

        @atexit.register
        def stop() -> None:
            with suppress(subprocess.TimeoutExpired):
                launcher.communicate(timeout=5)  # waiting counts the jobs' CPU time as this process's


def hand_over(words: list[str]) -> None:
    """Have the launcher run the job with these words, and exit as it does. Returns if there is none to do so."""
    parent, _, address = os.environ.get(VARIABLE, "").partition(" ")
    if parent != str(os.getppid()) or words[:1] != ["stage"]:
        return
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as connection:
        try:
            connection.connect(bytes.fromhex(address))
            request = marshal.dumps((words[1], words[2:], os.getcwd(), dict(os.environ)))  # noqa: PTH109 - as text
            is_sent = _is_same_user(connection) and socket.send_fds(connection, [request], STREAMS)
            if not (is_sent and connection.recv(1)):
                return
        except OSError:
            return
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the copy too, which has files to clear
        status = connection.recv(1)
    if not status:
        signal.raise_signal(signal.SIGKILL)
    os._exit(status[0])


def _be_job(connection: socket.socket, request: tuple, streams: list[int], handlers: dict[int, Any]) -> NoReturn:
    """In the copy. If it fails before it has answered, the job does its own work."""
    import logging
    import traceback

    from msdwi.cli import stage

    name, options, folder, environment = request
    answer = b""
    try:
        for stream, number in zip(streams, STREAMS, strict=True):
            os.dup2(stream, number)
        for number, handler in handlers.items():
            signal.signal(number, handler)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        fcntl.fcntl(connection, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(connection, fcntl.F_SETFL, os.O_ASYNC)  # once the other end closes, SIGIO ends this process
        connection.send(b"\0")
        answer = bytes([1])
        answer = bytes([stage.run_stage(name, options)])
        logging.shutdown()
    except KeyboardInterrupt:
        answer = bytes([130])
    except Exception:
        traceback.print_exc()
    finally:
        with suppress(OSError):
            connection.send(answer)
        os._exit(0)


def _launch(listener: socket.socket, connection: socket.socket, handlers: dict[int, Any]) -> None:
    from msdwi.cli import stage

    message, streams, _, _ = socket.recv_fds(connection, MOST_BYTES, len(STREAMS))
    try:
        request = marshal.loads(message)
        stage.load(request[0])
        if request[0] == "reconstruct":  # of which there are many
            with suppress(Exception):  # Numba's internals have changed
                import_module("msdwi.numerics.internals").load_compiled("msdwi.recon")
        if not os.fork():
            listener.close()
            _be_job(connection, request, streams, handlers)
    finally:
        for stream in streams:
            os.close(stream)


def serve(listener: socket.socket) -> None:
    """Launch jobs until the standard input closes, and then wait for them. Signals to stop are for them alone."""
    handlers = {int(number): signal.signal(number, signal.SIG_IGN) for number in (signal.SIGINT, signal.SIGTERM)}
    with listener:
        while sys.stdin not in select.select([sys.stdin, listener], [], [])[0]:
            with listener.accept()[0] as connection, suppress(Exception):  # the job then meets the fault itself
                if _is_same_user(connection):
                    _launch(listener, connection, handlers)
            with suppress(ChildProcessError):
                while os.waitpid(-1, os.WNOHANG)[0]:
                    pass
    with suppress(ChildProcessError):
        while True:
            os.wait()


if __name__ == "__main__":
    serve(socket.socket(fileno=int(sys.argv[1])))
    os._exit(0)  # without unloading the libraries

"""Have the warm server run a command: python -I -S client.py SOCKET [-P] (-m MODULE | -c CODE | SCRIPT) ARGUMENTS...

It imports the C modules behind `socket` and `signal`, because those two would double the time that it takes to start.
"""

import _signal
import _socket
import marshal
import os
import sys

PASSED_ON = (_signal.SIGINT, _signal.SIGTERM, _signal.SIGHUP)


def inherited_descriptors():
    descriptors = [int(name) for name in os.listdir("/proc/self/fd")]
    return [descriptor for descriptor in descriptors if os.path.lexists(f"/proc/self/fd/{descriptor}")]


def main(address, *arguments):
    _signal.pthread_sigmask(_signal.SIG_BLOCK, PASSED_ON)
    descriptors = inherited_descriptors()
    lifeline, _held_until_we_end = os.pipe()
    server = _socket.socket(_socket.AF_UNIX, _socket.SOCK_SEQPACKET)
    server.connect(address)
    pid_file = os.environ.pop("WARM_PID_FILE", None)
    request = marshal.dumps((arguments, dict(os.environ), os.getcwd(), os.umask(0), descriptors))
    packed = b"".join(descriptor.to_bytes(4, sys.byteorder) for descriptor in (lifeline, *descriptors))
    server.sendmsg([request], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, packed)])
    for descriptor in descriptors:
        os.close(descriptor)  # Or the command would never see the end of a pipe.

    pid = int(server.recv(32))
    if pid_file:
        with open(pid_file, "w") as file:
            file.write(str(pid))
    for number in PASSED_ON:
        _signal.signal(number, lambda number, _: os.kill(pid, number))
    _signal.pthread_sigmask(_signal.SIG_UNBLOCK, PASSED_ON)
    status = int(server.recv(32))
    if status < 0:
        if -status != _signal.SIGKILL:
            _signal.signal(-status, _signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    os._exit(status)


if __name__ == "__main__":
    main(*sys.argv[1:])

/* The floor for a shared download on one machine: no origin, no protocol, no encryption.
 *
 *   bare_copy FILE PEERS DIR
 *
 * Each of PEERS processes sends its share of FILE to every other over loopback TCP, and writes the
 * whole to DIR/peer-ID.out. A line is printed once all have done so. */
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

/* A step fits the processor's cache, and still amortizes its system call. */
enum { MAX_PEERS = 256, STEP_BYTES = 256 << 10 };

/* What is left to move in one direction, as offsets in the file. */
struct span {
    off_t at, end;
};

struct link {
    int socket;
    struct span out, in;
};

static int peers;
static off_t size;
static const char *data;
static struct sockaddr_in addresses[MAX_PEERS];

static long must(long result, const char *what) {
    if (result < 0) err(1, "%s", what);
    return result;
}

static struct span share_of(int peer) {
    return (struct span){size * peer / peers, size * (peer + 1) / peers};
}

static size_t step(struct span span) {
    return span.end - span.at < STEP_BYTES ? span.end - span.at : STEP_BYTES;
}

static void store(int output, const char *bytes, size_t length, struct span *span) {
    if (pwrite(output, bytes, length, span->at) != (ssize_t)length) err(1, "write");
    span->at += length;
}

static int listen_as(int peer) {
    struct sockaddr_in *address = &addresses[peer];
    socklen_t length = sizeof *address;
    address->sin_family = AF_INET;
    address->sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    int listener = must(socket(AF_INET, SOCK_STREAM, 0), "socket");
    must(bind(listener, address, length), "bind");
    must(listen(listener, MAX_PEERS), "listen");
    must(getsockname(listener, address, &length), "getsockname");
    return listener;
}

/* Dials every later peer and accepts every earlier one. A dialer's first byte says who it is. */
static void join(unsigned char me, int listener, struct link *links) {
    for (int other = me + 1; other < peers; other++) {
        int dialed = must(socket(AF_INET, SOCK_STREAM, 0), "socket");
        must(connect(dialed, &addresses[other], sizeof addresses[other]), "connect");
        must(send(dialed, &me, 1, 0), "send");
        *links++ = (struct link){dialed, share_of(me), share_of(other)};
    }
    for (int count = 0; count < me; count++) {
        int accepted = must(accept(listener, NULL, NULL), "accept");
        unsigned char other;
        if (recv(accepted, &other, 1, 0) != 1 || other >= me) errx(1, "a stranger connected");
        *links++ = (struct link){accepted, share_of(me), share_of(other)};
    }
}

static unsigned interest(const struct link *link) {
    return (step(link->out) ? EPOLLOUT : 0) | (step(link->in) ? EPOLLIN : 0);
}

/* Moves at most one step each way. */
static void advance(struct link *link, unsigned ready, int output) {
    static char buffer[STEP_BYTES];
    if (step(link->in) && ready & ~EPOLLOUT) {
        long length = must(recv(link->socket, buffer, step(link->in), 0), "recv");
        if (length == 0) errx(1, "a peer left early");
        store(output, buffer, length, &link->in);
    }
    if (step(link->out) && ready & ~EPOLLIN) {
        long length = send(link->socket, data + link->out.at, step(link->out), MSG_DONTWAIT);
        if (length >= 0 || errno != EAGAIN) link->out.at += must(length, "send");
    }
}

/* Tells `poller` what `link` now waits for. Returns whether it waits for anything. */
static int watch(int poller, int operation, struct link *link) {
    struct epoll_event event = {interest(link), {.ptr = link}};
    if (!event.events && operation == EPOLL_CTL_ADD) return 0;
    must(epoll_ctl(poller, event.events ? operation : EPOLL_CTL_DEL, link->socket, &event), "epoll");
    return event.events != 0;
}

static void copy_as(int me, int listener, const char *directory) {
    char *path;
    must(asprintf(&path, "%s/peer-%d.out", directory, me + 1), "asprintf");
    int output = must(open(path, O_WRONLY | O_CREAT | O_EXCL, 0666), path);
    must(ftruncate(output, size), path);

    struct link links[MAX_PEERS];
    join(me, listener, links);
    int poller = must(epoll_create1(0), "epoll"), busy = 0;
    for (int i = 0; i < peers - 1; i++) busy += watch(poller, EPOLL_CTL_ADD, &links[i]);
    while (busy) {
        struct epoll_event events[MAX_PEERS];
        int count = must(epoll_wait(poller, events, MAX_PEERS, -1), "epoll");
        for (int i = 0; i < count; i++) {
            struct link *link = events[i].data.ptr;
            unsigned before = interest(link);
            advance(link, events[i].events, output);
            if (interest(link) != before) busy -= !watch(poller, EPOLL_CTL_MOD, link);
        }
    }
    for (struct span own = share_of(me); step(own);) store(output, data + own.at, step(own), &own);
}

int main(int count, char **words) {
    peers = count == 4 ? atoi(words[2]) : 0;
    if (peers < 1 || peers > MAX_PEERS) errx(2, "usage: bare_copy FILE PEERS DIR");
    int input = must(open(words[1], O_RDONLY), words[1]);
    size = must(lseek(input, 0, SEEK_END), words[1]);
    data = mmap(NULL, size, PROT_READ, MAP_SHARED, input, 0);
    if (data == MAP_FAILED) err(1, "%s", words[1]);

    int listeners[MAX_PEERS];
    for (int peer = 0; peer < peers; peer++) listeners[peer] = listen_as(peer);
    for (int peer = 0; peer < peers; peer++) {
        if (must(fork(), "fork") == 0) {
            copy_as(peer, listeners[peer], words[3]);
            return 0;
        }
    }
    for (int status; wait(&status) > 0;) {
        if (status != 0) errx(1, "a peer failed");
    }
    puts("done");
}

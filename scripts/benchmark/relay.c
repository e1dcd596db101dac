/* Adds a round trip to loopback TCP connections, and can limit their rate.
 *
 *   relay ROUND_TRIP_MICROSECONDS FD:PORT:RATE...
 *
 * Each FD is an inherited listening socket, whose connections are carried to PORT on loopback.
 * Bytes take half a round trip each way, and the dialer's cannot set out until a whole one after it
 * connected, which is what TCP's handshake costs. Each direction has a thread that reads and one that
 * writes, with an unbounded queue between, so the relay imposes no window. It does not imitate slow
 * start or loss. Unless RATE is 0, all of one FD's connections together get that many bytes a second
 * back from PORT, and PORT is read no faster. A line is printed once it is running. */
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

/* Large enough that system calls cost little beside the copying. */
enum { READ_BYTES = 256 << 10, MICROS = 1000000 };
/* Under a rate, a read takes this long, and a late wake-up may be made up for by twice as much. */
enum { SLICE_MICROS = 8000 };

/* Bytes on their way. An empty parcel ends the stream. */
struct parcel {
    struct parcel *next;
    int64_t due;
    size_t length;
    char bytes[];
};

struct route {
    int listener, port;
    long rate;
    /* When the bytes that have been read so far are paid for. */
    _Atomic int64_t paid;
};

/* One direction of a connection. */
struct lane {
    int from, to;
    int64_t opens;
    pthread_mutex_t lock;
    pthread_cond_t filled;
    struct parcel *first, *last;
    struct connection *connection;
    /* The route whose rate holds this lane, if any does. */
    struct route *limit;
};

struct connection {
    struct lane there, back;
    atomic_int open_lanes;
    int port;
};

static int64_t round_trip;

static int64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * MICROS + time.tv_nsec / 1000;
}

static void sleep_until(int64_t moment) {
    struct timespec time = {moment / MICROS, moment % MICROS * 1000};
    while (now() < moment) clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, NULL);
}

static void *resize(void *memory, size_t size) {
    if (!(memory = realloc(memory, size))) err(1, "realloc");
    return memory;
}

static pthread_t start(void *(*work)(void *), void *argument) {
    pthread_t thread;
    if ((errno = pthread_create(&thread, NULL, work, argument))) err(1, "pthread_create");
    return thread;
}

/* Waits until `route` has paid for `length` more bytes. */
static void pay(struct route *route, size_t length) {
    int64_t before = route->paid, after;
    do {
        int64_t earliest = now() - 2 * SLICE_MICROS;
        after = (before > earliest ? before : earliest) + length * MICROS / route->rate;
    } while (!atomic_compare_exchange_weak(&route->paid, &before, after));
    sleep_until(after);
}

static void *take_in(void *argument) {
    struct lane *lane = argument;
    size_t most = lane->limit ? lane->limit->rate * SLICE_MICROS / MICROS + 1 : READ_BYTES;
    for (ssize_t length = 1; length > 0;) {
        struct parcel *parcel = resize(NULL, sizeof *parcel + most);
        length = recv(lane->from, parcel->bytes, most, 0);
        if (lane->limit && length > 0) pay(lane->limit, length);
        int64_t arrived = now(), leaves = arrived > lane->opens ? arrived : lane->opens;
        *parcel = (struct parcel){NULL, leaves + round_trip / 2, length > 0 ? length : 0};
        parcel = resize(parcel, sizeof *parcel + parcel->length);
        pthread_mutex_lock(&lane->lock);
        *(lane->first ? &lane->last->next : &lane->first) = parcel;
        lane->last = parcel;
        pthread_mutex_unlock(&lane->lock);
        pthread_cond_signal(&lane->filled);
    }
    return NULL;
}

static struct parcel *next_parcel(struct lane *lane) {
    pthread_mutex_lock(&lane->lock);
    while (!lane->first) pthread_cond_wait(&lane->filled, &lane->lock);
    struct parcel *parcel = lane->first;
    lane->first = parcel->next;
    pthread_mutex_unlock(&lane->lock);
    return parcel;
}

/* Delivers a lane's parcels to its end. The last lane to finish frees the connection. */
static void deliver(struct lane *lane, pthread_t reader) {
    for (size_t length = 1; length > 0;) {
        struct parcel *parcel = next_parcel(lane);
        sleep_until(parcel->due);
        length = parcel->length;
        /* A client that hangs up must stop costing the server, as it would on a real path. */
        if (length > 0 && send(lane->to, parcel->bytes, length, MSG_NOSIGNAL) < 0) {
            shutdown(lane->from, SHUT_RDWR);
        }
        free(parcel);
    }
    shutdown(lane->to, SHUT_WR);
    pthread_join(reader, NULL);
    if (atomic_fetch_sub(&lane->connection->open_lanes, 1) == 1) {
        close(lane->from);
        close(lane->to);
        free(lane->connection);
    }
}

static void *carry_back(void *lane) {
    deliver(lane, start(take_in, lane));
    return NULL;
}

static void *carry(void *argument) {
    struct connection *connection = argument;
    struct lane *there = &connection->there;
    pthread_t reader = start(take_in, there);
    /* A server learns of a connection from the handshake's third packet. */
    sleep_until(there->opens + round_trip / 2);
    struct sockaddr_in target = {.sin_family = AF_INET, .sin_port = htons(connection->port)};
    target.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    /* After a refusal the way back ends at once, and so hangs up on the dialer. */
    connect(there->to, &target, sizeof target);
    pthread_detach(start(carry_back, &connection->back));
    deliver(there, reader);
    return NULL;
}

static struct lane lane_of(struct connection *connection, int from, int to, int64_t opens) {
    setsockopt(to, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    return (struct lane){from, to, opens, PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER,
                         NULL, NULL, connection, NULL};
}

static void *serve(void *argument) {
    struct route *route = argument;
    for (;;) {
        int near = accept(route->listener, NULL, NULL);
        if (near < 0 && errno == ECONNABORTED) continue;
        if (near < 0) err(1, "accept");
        int far = socket(AF_INET, SOCK_STREAM, 0);
        if (far < 0) err(1, "socket");
        struct connection *connection = resize(NULL, sizeof *connection);
        connection->there = lane_of(connection, near, far, now() + round_trip);
        connection->back = lane_of(connection, far, near, 0);
        if (route->rate) {
            connection->back.limit = route;
            setsockopt(far, SOL_SOCKET, SO_RCVBUF, &(int){READ_BYTES / 2}, sizeof(int));
        }
        atomic_init(&connection->open_lanes, 2);
        connection->port = route->port;
        pthread_detach(start(carry, connection));
    }
    return NULL;
}

int main(int count, char **words) {
    if (count < 3) errx(2, "usage: relay ROUND_TRIP_MICROSECONDS FD:PORT:RATE...");
    round_trip = atoll(words[1]);
    for (int i = 2; i < count; i++) {
        struct route *route = resize(NULL, sizeof *route);
        atomic_init(&route->paid, 0);
        if (sscanf(words[i], "%d:%d:%ld", &route->listener, &route->port, &route->rate) != 3) {
            errx(2, "%s is not FD:PORT:RATE", words[i]);
        }
        start(serve, route);
    }
    puts("running");
    fflush(stdout);
    for (;;) pause();
}

/* A bit-true model of saturating layered offset min-sum (Hocevar, 2004), with hard outputs.

       cc -O2 -shared -fPIC -I rarejax/include experiments/decoders/layered_min_sum.c -o layered.so
       rarejax error-rate tanner:155 --decoder ./layered.so --ebn0 7

   It is `--decoder min-sum --schedule layered --bits 4 4 6 --step 1 --offset 1 --iterations 10`.
   Other values are options, as in --decoder-options "bits=5,5,7 step=0.5 offset=0.5 iterations=20".

   A posterior of 0 takes part in the test for a codeword, so the model must decide it itself. Like
   the built-in decoder it tosses a coin for each bit, fixed for the frame. The coins come from the
   low bits of the first four LLRs, so they are fair only on a channel with continuous LLRs. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "rarejax_decoder.h"

typedef struct {
    int n, m, most, offset, channel_limit, message_limit, posterior_limit;
    float step;
    const int32_t *start, *bit;
    int *posterior, *reply;
} Decoder;

static int least(int a, int b) { return a < b ? a : b; }
static int saturated(int x, int limit) { return x < -limit ? -limit : least(x, limit); }

void *rarejax_open(int32_t n, int32_t m, const int32_t *start, const int32_t *bit,
                   const char *options) {
    int bits[3] = {4, 4, 6}, most = 10, used = 1;
    float step = 1, offset = 1;
    for (; *options && used; options += used) {
        used = 0;
        sscanf(options, " bits=%d,%d,%d %n", bits, bits + 1, bits + 2, &used);
        sscanf(options, " step=%f %n", &step, &used);
        sscanf(options, " offset=%f %n", &offset, &used);
        sscanf(options, " iterations=%d %n", &most, &used);
    }
    int sound = !*options && most > 0 && step > 0 && offset >= 0 && offset < 1024 * step;
    for (int i = 0; i < 3; i++) sound &= 2 <= bits[i] && bits[i] <= 15;
    if (!sound) {
        fprintf(stderr, "layered_min_sum: options are like bits=4,4,6 step=1 offset=1 iterations=10\n");
        return NULL;
    }
    Decoder *d = malloc(sizeof *d);
    *d = (Decoder){n, m, most, (int)(offset / step + 0.5f), (1 << (bits[0] - 1)) - 1,
                   (1 << (bits[1] - 1)) - 1, (1 << (bits[2] - 1)) - 1, step, start, bit,
                   calloc(n, sizeof(int)), calloc(start[m] + 1, sizeof(int))};
    return d;
}

static int quantized(float steps, float limit) {
    steps = steps < limit ? steps : limit;
    steps = steps > -limit ? steps : -limit;
    return (int)(steps + 0x1.8p23f - 0x1.8p23f); /* The sum rounds half to even. */
}

static int decision(int posterior, uint32_t seed, uint32_t b) {
    if (posterior) return posterior < 0;
    uint32_t mixed = (seed + b * 0x9E3779B9u) * 0x85EBCA6Bu;
    return (mixed ^ mixed >> 15) * 0xC2B2AE35u >> 31;
}

static void update_check(const Decoder d, int c) {
    int smallest = d.message_limit, second = d.message_limit, sign = 0;
    for (int e = d.start[c]; e < d.start[c + 1]; e++) { /* For now, `reply` holds the message. */
        int message = d.reply[e] = d.posterior[d.bit[e]] - d.reply[e], size = abs(message);
        second = least(second, size > smallest ? size : smallest);
        smallest = least(smallest, size);
        sign ^= message;
    }
    int usual = smallest - least(smallest, d.offset), other = second - least(second, d.offset);
    for (int e = d.start[c]; e < d.start[c + 1]; e++) {
        int message = d.reply[e], size = abs(message) == smallest ? other : usual;
        d.reply[e] = (sign ^ message) < 0 ? -size : size;
        d.posterior[d.bit[e]] = saturated(message + d.reply[e], d.posterior_limit);
    }
}

static int is_codeword(const Decoder d, uint32_t seed) {
    for (int c = 0; c < d.m; c++) {
        int parity = 0;
        for (int e = d.start[c]; e < d.start[c + 1]; e++)
            parity ^= decision(d.posterior[d.bit[e]], seed, d.bit[e]);
        if (parity) return 0;
    }
    return 1;
}

int rarejax_decode(void *decoder, int64_t frames, const float *llr, float *posterior,
                   int32_t *iterations) {
    const Decoder d = *(Decoder *)decoder;
    for (int64_t f = 0; f < frames; f++, llr += d.n, posterior += d.n) {
        uint32_t seed = 0, word;
        for (int b = 0; b < least(4, d.n); b++) memcpy(&word, llr + b, 4), seed += word << 5 * b;
        for (int b = 0; b < d.n; b++) d.posterior[b] = quantized(llr[b] / d.step, d.channel_limit);
        memset(d.reply, 0, d.start[d.m] * sizeof(int));
        iterations[f] = 0;
        do
            for (int c = 0; c < d.m; c++) update_check(d, c);
        while (++iterations[f] < d.most && !is_codeword(d, seed));
        for (int b = 0; b < d.n; b++) posterior[b] = 1 - 2 * decision(d.posterior[b], seed, b);
    }
    return 0;
}

void rarejax_close(void *decoder) {
    Decoder *d = decoder;
    free(d->posterior), free(d->reply), free(d);
}

/* Threefry-2x32 (Salmon et al., 2011) as a custom call of XLA. See quick_cipher.py. */
#include <stdbool.h>
#include <stdint.h>

#include "xla/ffi/api/c_api.h"

#define ROUND(bits) left += right, right = left ^ (right << bits | right >> (32 - bits))
#define ROUNDS(a, b, c, d, first, second, group) \
    ROUND(a), ROUND(b), ROUND(c), ROUND(d), left += first, right += second + group

XLA_FFI_Error *threefry(XLA_FFI_CallFrame *call) {
    XLA_FFI_Extension_Base *extension = call->extension_start;
    if (extension && extension->type == XLA_FFI_Extension_Metadata) {
        XLA_FFI_Metadata *metadata = ((XLA_FFI_Metadata_Extension *)extension)->metadata;
        metadata->api_version.major_version = XLA_FFI_API_MAJOR;
        metadata->api_version.minor_version = XLA_FFI_API_MINOR;
        return 0;
    }
    XLA_FFI_Buffer **in = (XLA_FFI_Buffer **)call->args.args;
    XLA_FFI_Buffer **out = (XLA_FFI_Buffer **)call->rets.rets;
    const uint32_t *k0 = in[0]->data, *k1 = in[1]->data, *x0 = in[2]->data, *x1 = in[3]->data;
    uint32_t *restrict y0 = out[0]->data, *restrict y1 = out[1]->data;
    int64_t size = 1;
    for (int64_t axis = 0; axis < out[0]->rank; axis++) size *= out[0]->dims[axis];
    for (int64_t i = 0; i < size; i++) {
        uint32_t a = k0[i], b = k1[i], c = a ^ b ^ 0x1BD11BDA, left = x0[i] + a, right = x1[i] + b;
        ROUNDS(13, 15, 26, 6, b, c, 1);
        ROUNDS(17, 29, 16, 24, c, a, 2);
        ROUNDS(13, 15, 26, 6, a, b, 3);
        ROUNDS(17, 29, 16, 24, b, c, 4);
        ROUNDS(13, 15, 26, 6, c, a, 5);
        y0[i] = left, y1[i] = right;
    }
    return 0;
}

// Runs CUDA kernels on the CPU. Each thread of a block is a fibre that runs until its
// next barrier. The order of the fibres can be reversed, so a missing barrier shows as
// a wrong result every time, and not by chance.
#include <ucontext.h>

#include <cmath>
#include <functional>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(threads)

static struct { unsigned x; } threadIdx, blockIdx, blockDim;

namespace shim {
enum Outcome { DONE, WRONG_ARGUMENTS, DIVERGED };
constexpr size_t STACK = 1 << 16;
static ucontext_t scheduler;
static std::vector<ucontext_t> fibres;
static std::vector<int> waiting_at;  // the barrier's line, or 0 once the thread is done
static std::function<void()> body;

static void barrier(int line) {
    waiting_at[threadIdx.x] = line;
    swapcontext(&fibres[threadIdx.x], &scheduler);
}

static void run_thread() {
    body();
    waiting_at[threadIdx.x] = 0;
}

static Outcome run_block(unsigned n, bool backwards) {
    std::vector<char> stacks(n * STACK);
    fibres.assign(n, {});
    waiting_at.assign(n, -1);
    for (unsigned i = 0; i < n; i++) {
        getcontext(&fibres[i]);
        fibres[i].uc_stack = {.ss_sp = &stacks[i * STACK], .ss_size = STACK};
        fibres[i].uc_link = &scheduler;
        makecontext(&fibres[i], run_thread, 0);
    }
    while (waiting_at[0]) {
        for (unsigned i = 0; i < n; i++) {
            threadIdx.x = backwards ? n - 1 - i : i;
            swapcontext(&scheduler, &fibres[threadIdx.x]);
        }
        for (int line : waiting_at)
            if (line != waiting_at[0]) return DIVERGED;
    }
    return DONE;
}

// NumPy's letter for a type; a capital for a pointer to it.
template <typename T> constexpr char letter() {
    if constexpr (std::is_pointer_v<T>)
        return letter<std::remove_cv_t<std::remove_pointer_t<T>>>() - 'a' + 'A';
    else
        return std::is_same_v<T, double> ? 'd' : std::is_same_v<T, int> ? 'i' : 'q';
}

// Arguments come as cuLaunchKernel takes them: an array of their addresses.
template <typename... Args>
Outcome launch(void (*kernel)(Args...), unsigned n_blocks, unsigned n_threads,
               void** args, const char* types, bool backwards) {
    const char wanted[] = {letter<Args>()..., 0};
    for (size_t i = 0; i <= sizeof...(Args); i++)
        if (types[i] != wanted[i]) return WRONG_ARGUMENTS;
    body = [=] {
        [=]<size_t... I>(std::index_sequence<I...>) {
            kernel(*static_cast<Args*>(args[I])...);
        }(std::index_sequence_for<Args...>());
    };
    blockDim.x = n_threads;
    for (blockIdx.x = 0; blockIdx.x < n_blocks; blockIdx.x++)
        if (run_block(n_threads, backwards) != DONE) return DIVERGED;
    return DONE;
}
}  // namespace shim

#define __syncthreads() shim::barrier(__LINE__)
#define EXPORT(kernel)                                                             \
    extern "C" int launch_##kernel(unsigned n_blocks, unsigned n_threads,          \
                                   void** args, const char* types, int backwards) { \
        return shim::launch(kernel, n_blocks, n_threads, args, types, backwards);  \
    }

// The Kalman and particle smoothers on a GPU. They take the steps of kalman_kernels.py
// and particle_kernels.py, and draw the same random numbers. No header is included, so
// NVRTC needs no CUDA toolkit. cuda.py defines MOST_THREADS, and lays out the tasks.

typedef unsigned int word;
typedef unsigned long long wide;
typedef long long offset;

enum Purpose { MOVE, RESAMPLE, DRAW };  // the last word of the generator's counter

// One thread's array. Threads interleave theirs, so that a warp reads neighbours.
struct Lane {
    double* first;
    offset stride;
    __device__ double& operator[](offset i) const { return first[i * stride]; }
    __device__ Lane from(offset i) const { return {first + i * stride, stride}; }
};

// Autoregressive blocks, of which the last is the signal, in noise of some scale.
struct Model {
    const double* coefs;
    const int* starts;
    const double* inputs;
    const double* first;
    double white, scale;
    int n, n_blocks;
    __device__ int signal() const { return starts[n_blocks - 1]; }
    __device__ int at(int i, int j) const { return i < j ? i * n + j : j * n + i; }
    // A belief is a mean and a covariance; its scratch is a link and the head rows.
    __device__ int belief_size() const { return n + n * n; }
    __device__ int scratch_size() const { return n + n_blocks * n; }
};

// Every kernel does the steps from `from` to before `to`, of one task a block.
#define ARGUMENTS                                                                  \
    const offset* table, int width, const double* reals, const int* wholes,        \
        double* results, double* work, int* indices, int from, int to

// Reads a block's row of the table, from left to right.
struct Task {
    const offset* cell;
    const double* reals;
    const int* wholes;
    __device__ offset number() { return *cell++; }
    __device__ const double* doubles() { return reals + number(); }
    __device__ const int* integers() { return wholes + number(); }
    __device__ Model model(int n_blocks) {
        const int* starts = integers();
        const double *coefs = doubles(), *inputs = doubles(), *first = doubles();
        return {coefs, starts, inputs, first, *doubles(), 1.0, starts[n_blocks], n_blocks};
    }
};

#define OPEN_TASK                                                  \
    Task task = {table + (offset)blockIdx.x * width, reals, wholes}; \
    results += task.number();                                      \
    work += task.number();                                         \
    indices += task.number();                                      \
    const int n_blocks = task.number(), n_times = task.number();   \
    const int thread = threadIdx.x, n_threads = blockDim.x

struct Words { word w[4]; };

// Philox-4x32-10 (Salmon et al. 2011).
__device__ Words philox(word a, word b, word c, word d, wide seed) {
    word key0 = (word)seed, key1 = (word)(seed >> 32);
    for (int round = 0; round < 10; round++) {
        wide first = 0xD2511F53ull * a, second = 0xCD9E8D57ull * c;
        a = (word)(second >> 32) ^ b ^ key0;
        c = (word)(first >> 32) ^ d ^ key1;
        b = (word)second;
        d = (word)first;
        key0 += 0x9E3779B9u;
        key1 += 0xBB67AE85u;
    }
    return {{a, b, c, d}};
}

__device__ double shock(int particle, int t, int series, wide seed) {
    Words r = philox(particle, t, series, MOVE, seed);
    wide sum = (wide)r.w[0] + r.w[1] + r.w[2] + r.w[3] + 2;
    return (sum / 4294967296.0 - 2) * sqrt(3.0);
}

__device__ double uniform(int t, int series, Purpose purpose, wide seed) {
    return (philox(0, t, series, purpose, seed).w[0] + 0.5) / 4294967296.0;
}

__device__ void begin(const Model& m, Lane belief) {
    for (int i = 0; i < m.n; i++) belief[i] = 0;
    for (int i = 0; i < m.n * m.n; i++) belief[m.n + i] = m.first[i] * m.scale;
}

// Put each state's covariance with the sample in `link`; give the prediction error.
__device__ double observe(const Model& m, Lane belief, Lane link, double value,
                          double& precision) {
    Lane cov = belief.from(m.n);
    for (int j = 0; j < m.n; j++) {
        double total = 0;
        for (int b = 0; b < m.n_blocks; b++) total += cov[m.at(m.starts[b], j)];
        link[j] = total;
    }
    double spread = m.white * m.scale;
    for (int b = 0; b < m.n_blocks; b++) {
        value -= belief[m.starts[b]];
        spread += link[m.starts[b]];
    }
    precision = 1 / spread;
    return value;
}

// Update a belief by the sample that `observe` saw, and predict the next.
__device__ void advance(const Model& m, Lane belief, Lane link, double error,
                        double precision) {
    const int n = m.n;
    Lane cov = belief.from(n), moved = link.from(n);
    for (int b = 0; b < m.n_blocks; b++) {
        const int head = m.starts[b], end = m.starts[b + 1];
        double total = 0, pull = 0;
        for (int i = end - 1; i >= head; i--) {
            double value = belief[i] + link[i] * error * precision;
            if (i + 1 < end) belief[i + 1] = value;
            total += m.coefs[i] * value;
            pull -= m.coefs[i] * link[i] * precision;
        }
        belief[head] = total;
        for (int j = 0; j < n; j++) {
            total = pull * link[j];
            for (int i = head; i < end; i++) total += m.coefs[i] * cov[m.at(i, j)];
            moved[b * n + j] = total;
        }
    }
    for (int i = n - 1; i > 0; i--) {
        double gain = link[i - 1] * precision;
        for (int j = i; j < n; j++)
            cov[i * n + j] = cov[(i - 1) * n + j - 1] - gain * link[j - 1];
    }
    for (int b = 0; b < m.n_blocks; b++)
        for (int c = 0; c < m.n_blocks; c++) {
            double total = b == c ? m.inputs[b] * m.scale : 0;
            for (int j = m.starts[c]; j < m.starts[c + 1]; j++) {
                total += m.coefs[j] * moved[b * n + j];
                if (j > m.starts[c]) cov[m.at(m.starts[b], j)] = moved[b * n + j - 1];
            }
            if (c >= b) cov[m.at(m.starts[b], m.starts[c])] = total;
        }
}

struct Sum { __device__ double operator()(double a, double b) const { return a + b; } };
struct Least {
    __device__ double operator()(double a, double b) const { return a < b ? a : b; }
};

// Inclusive scan over the block's threads (Hillis and Steele 1986). Every thread must
// call it. It gives this thread's prefix, and the whole block's in `total`.
template <typename Join>
__device__ double scan(double value, Join join, double* shared, double& total) {
    const int thread = threadIdx.x, n_threads = blockDim.x;
    shared[thread] = value;
    __syncthreads();
    for (int reach = 1; reach < n_threads; reach *= 2) {
        if (thread >= reach) value = join(shared[thread - reach], value);
        __syncthreads();
        shared[thread] = value;
        __syncthreads();
    }
    total = shared[n_threads - 1];
    __syncthreads();
    return value;
}

// The weights' distribution function, one block-wide tile at a time.
__device__ void cumulate(const double* weights, double* reached, int count,
                         double* shared) {
    double before = 0, total;
    for (int tile = 0; tile < count; tile += blockDim.x) {
        const int p = tile + threadIdx.x;
        double prefix = scan(p < count ? weights[p] : 0.0, Sum(), shared, total);
        if (p < count) reached[p] = before + prefix;
        before += total;
    }
    __syncthreads();
}

// The first particle at which the distribution function reaches `target`.
__device__ int search(const double* reached, int count, double target) {
    int low = 0, high = count - 1;
    while (low < high) {
        int middle = (low + high) / 2;
        if (reached[middle] < target) low = middle + 1;
        else high = middle;
    }
    return low;
}

// One block filters one series. Each particle has two copies of (level, belief), scratch,
// four numbers and a history. The first index says which copy is the present one.
extern "C" __global__ void __launch_bounds__(MOST_THREADS) filter_series(ARGUMENTS) {
    __shared__ double shared[MOST_THREADS];
    OPEN_TASK;
    if (from >= n_times) return;
    const int count = task.number(), n_paths = task.number(), series = task.number();
    wide seed = (wide)task.number() << 32;
    seed += task.number();
    task.number();
    Model m = task.model(n_blocks);
    const double *process_noise = task.doubles(), *data = task.doubles();
    const double *law = task.doubles(), spread = law[1], memory = law[2];
    m.scale = law[0];
    const offset kept = 1 + m.belief_size();
    const int copy = from ? indices[0] : 0;
    double* now = work + copy * kept * count;
    double* next = work + (1 - copy) * kept * count;
    double* scratch = work + 2 * kept * count;
    double* weights = scratch + (offset)m.scratch_size() * count;
    double* misfits = weights + count;
    double* roots = misfits + count;
    double* reached = roots + count;
    double* history = reached + count;
    int* parents = indices + 1;

    for (int p = thread; p < count && !from; p += n_threads) {
        now[p] = 0;
        begin(m, {now + count + p, count});
        weights[p] = 1.0 / count;
    }
    double loglik = from ? results[0] : 0;
    for (int t = from; t < to && t < n_times; t++) {
        const offset row = (offset)t * count;
        const double step = t ? spread * sqrt(1 - memory * memory) : spread;
        double least = 1e300, total = 0, squares = 0, precision;
        for (int p = thread; p < count; p += n_threads) {
            Lane belief = {now + count + p, count}, link = {scratch + p, count};
            now[p] = memory * now[p] + step * shock(p, t, series, seed);
            history[row + p] = process_noise[t] * exp(now[p] - 0.5 * spread * spread);
            belief[m.n + m.at(m.signal(), m.signal())] += history[row + p];
            parents[row + p] = p;
            double error = observe(m, belief, link, data[t], precision);
            advance(m, belief, link, error, precision);
            misfits[p] = 0.5 * error * error * precision;
            roots[p] = sqrt(precision);
            least = Least()(least, misfits[p]);
        }
        scan(least, Least(), shared, least);
        for (int p = thread; p < count; p += n_threads) {
            weights[p] = weights[p] * exp(least - misfits[p]) * roots[p] + 1e-300;
            total += weights[p];
        }
        scan(total, Sum(), shared, total);
        loglik += log(total) - least - 0.5 * log(2 * 3.141592653589793);
        for (int p = thread; p < count; p += n_threads) {
            weights[p] /= total;
            squares += weights[p] * weights[p];
        }
        scan(squares, Sum(), shared, squares);
        if (squares * count > 2) {  // the same for every thread of the block
            cumulate(weights, reached, count, shared);
            const double start = uniform(t, series, RESAMPLE, seed);
            for (int p = thread; p < count; p += n_threads) {
                const int parent = search(reached, count, (p + start) / count);
                for (offset i = 0; i < kept; i++)
                    next[i * count + p] = now[i * count + parent];
                parents[row + p] = parent;
                weights[p] = 1.0 / count;
            }
            double* old = now;
            now = next;
            next = old;
            __syncthreads();
        }
    }
    if (thread == 0) {
        results[0] = loglik;
        indices[0] = now != work;
    }
    if (to < n_times) return;

    cumulate(weights, reached, count, shared);
    const double start = uniform(0, series, DRAW, seed);
    for (int path = thread; path < n_paths; path += n_threads) {
        int p = search(reached, count, (path + start) / n_paths);
        for (offset t = n_times - 1; t >= 0; t--) {
            p = parents[t * count + p];
            results[1 + (offset)path * n_times + t] = history[t * count + p];
        }
    }
}

// Multiply a vector by the transposed transition, in place.
__device__ void step_back(const Model& m, Lane vector) {
    for (int b = 0; b < m.n_blocks; b++) {
        const double head = vector[m.starts[b]];
        for (int i = m.starts[b], end = m.starts[b + 1]; i < end; i++)
            vector[i] = m.coefs[i] * head + (i + 1 < end ? vector[i + 1] : 0.0);
    }
}

// Take one sample into the backward sums: `back` for means and `info` for variances.
__device__ void look_back(const Model& m, Lane gain, double error, double precision,
                          Lane back, Lane info, Lane pull) {
    const int n = m.n;
    step_back(m, back);
    for (int i = 0; i < n; i++) step_back(m, info.from(i * n));
    for (int j = 0; j < n; j++) step_back(m, {&info[j], info.stride * n});
    double surprise = error * precision, corner = precision;
    for (int i = 0; i < n; i++) {
        double total = 0;
        for (int j = 0; j < n; j++) total += info[i * n + j] * gain[j];
        pull[i] = total;
        corner += total * gain[i];
        surprise -= gain[i] * back[i];
    }
    for (int b = 0; b < m.n_blocks; b++) {
        const int head = m.starts[b];
        back[head] += surprise;
        for (int j = 0; j < n; j++) {
            info[head * n + j] -= pull[j];
            info[j * n + head] -= pull[j];
        }
        for (int c = 0; c < m.n_blocks; c++) info[head * n + m.starts[c]] += corner;
    }
}

// One block smooths one series, a thread a drawn path: forwards in the first `n_times`
// steps, then backwards. A path's work is a belief, scratch, and for each sample the
// gain, the signal's row, the error and the precision.
extern "C" __global__ void __launch_bounds__(MOST_THREADS) smooth_paths(ARGUMENTS) {
    OPEN_TASK;
    task.number();
    const int n_paths = task.number();
    task.cell += 3;  // the random numbers
    const bool with_variances = task.number();
    Model m = task.model(n_blocks);
    task.doubles();
    const double* data = task.doubles();
    m.scale = *task.doubles();
    const int n = m.n, signal = m.signal();
    const offset record_size = 2 * n + 2, size = (offset)n_paths * n_times;
    for (int path = thread; path < n_paths; path += n_threads) {
        Lane belief = {work + path, n_paths}, cov = belief.from(n);
        Lane link = belief.from(m.belief_size()), records = link.from(m.scratch_size());
        double* drawn = results + 1 + (offset)path * n_times;
        double *means = drawn + size, *variances = means + size;
        if (!from) begin(m, belief);
        for (int t = from; t < to && t < n_times; t++) {
            Lane record = records.from(t * record_size);
            cov[m.at(signal, signal)] += drawn[t];
            double precision, error = observe(m, belief, link, data[t], precision);
            for (int j = 0; j < n; j++) {
                record[j] = link[j] * precision;
                record[n + j] = cov[m.at(signal, j)];
            }
            record[2 * n] = error;
            record[2 * n + 1] = precision;
            means[t] = belief[signal];
            advance(m, belief, link, error, precision);
        }

        Lane back = belief, info = cov;
        for (int step = from > n_times ? from : n_times; step < to; step++) {
            const int t = 2 * n_times - 1 - step;
            if (t < 0) break;
            for (int i = 0; i < m.belief_size() && step == n_times; i++) belief[i] = 0;
            Lane record = records.from(t * record_size), row = record.from(n);
            look_back(m, record, record[2 * n], record[2 * n + 1], back, info, link);
            double mean = means[t], left = row[signal];
            for (int i = 0; i < n; i++) {
                mean += row[i] * back[i];
                for (int j = 0; j < n; j++) left -= row[i] * info[i * n + j] * row[j];
            }
            means[t] = mean;
            variances[t] = with_variances && left > 0 ? left : 0;
        }
    }
}

// A Kalman filter whose covariance a block's threads share, a column each, and whose
// means they keep, a series each. Every thread must call its methods, but `predict`.
struct SharedFilter {
    Model m;
    int n_series, thread, n_threads;
    double *cov, *updated, *link, *moved, *means, *end;

    __device__ SharedFilter(Model model, int series, double* work)
        : m(model), n_series(series), thread(threadIdx.x), n_threads(blockDim.x) {
        cov = work;
        updated = cov + m.n * m.n;
        link = updated + m.n * m.n;
        moved = link + m.n;
        means = moved + m.n_blocks * m.n;
        end = means + (offset)m.n * n_series;
    }

    __device__ Lane mean(int k) const { return {means + k, n_series}; }

    __device__ void begin() {
        for (int i = thread; i < m.n * m.n; i += n_threads) cov[i] = m.first[i];
        for (int i = thread; i < m.n * n_series; i += n_threads) means[i] = 0;
        __syncthreads();
    }

    // Fill `link`, and give the variance of the prediction errors.
    __device__ double observe(double process_noise) {
        for (int j = thread; j < m.n; j += n_threads) {
            if (j == m.signal()) cov[j * m.n + j] += process_noise;
            double total = 0;
            for (int b = 0; b < m.n_blocks; b++) total += cov[m.starts[b] * m.n + j];
            link[j] = total;
        }
        __syncthreads();
        double spread = m.white;
        for (int b = 0; b < m.n_blocks; b++) spread += link[m.starts[b]];
        return spread;
    }

    // Take a sample into the mean of series `k`, and give its prediction error.
    __device__ double predict(int k, double value, double precision) const {
        Lane state = mean(k);
        for (int b = 0; b < m.n_blocks; b++) value -= state[m.starts[b]];
        for (int b = 0; b < m.n_blocks; b++) {
            double head = 0, newer = 0;
            for (int i = m.starts[b]; i < m.starts[b + 1]; i++) {
                const double own = state[i] + link[i] * precision * value;
                state[i] = newer;
                newer = own;
                head += m.coefs[i] * own;
            }
            state[m.starts[b]] = head;
        }
        return value;
    }

    __device__ void advance(double precision) {
        const int n = m.n;
        for (int j = thread; j < n; j += n_threads)
            for (int b = 0; b < m.n_blocks; b++) {
                double total = 0;
                for (int i = m.starts[b]; i < m.starts[b + 1]; i++) {
                    updated[i * n + j] = cov[i * n + j] - link[i] * link[j] * precision;
                    total += m.coefs[i] * updated[i * n + j];
                }
                moved[b * n + j] = total;
            }
        __syncthreads();
        for (int j = thread; j < n; j += n_threads) {
            int c = 0;  // the block of this column
            while (j >= m.starts[c + 1]) c++;
            const bool head = j == m.starts[c];
            for (int b = 0; b < m.n_blocks; b++) {
                for (int i = m.starts[b] + 1; i < m.starts[b + 1]; i++)
                    cov[i * n + j] =
                        head ? moved[c * n + i - 1] : updated[(i - 1) * n + j - 1];
                cov[m.starts[b] * n + j] = head ? corner(b, c) : moved[b * n + j - 1];
            }
        }
        __syncthreads();
    }

    // The covariance of two blocks' newest states, the same whichever comes first.
    __device__ double corner(int b, int c) const {
        const int early = b < c ? b : c, late = b < c ? c : b;
        double total = b == c ? m.inputs[b] : 0;
        for (int j = m.starts[early]; j < m.starts[early + 1]; j++)
            total += m.coefs[j] * moved[late * m.n + j];
        return total;
    }
};

// One block gives one model's prediction errors, or their sum of squares, and variances.
extern "C" __global__ void __launch_bounds__(MOST_THREADS) filter_models(ARGUMENTS) {
    OPEN_TASK;
    const int n_series = task.number();
    const bool squared = task.number();
    SharedFilter filter(task.model(n_blocks), n_series, work);
    const double *process_noise = task.doubles(), *data = task.doubles();
    double* spreads = results + (offset)n_times * (squared ? 1 : n_series);
    if (!from) filter.begin();
    for (offset t = from; t < to && t < n_times; t++) {
        const double spread = filter.observe(process_noise[t]);
        double* errors = squared ? filter.end : results + t * n_series;
        for (int k = thread; k < n_series; k += n_threads)
            errors[k] = filter.predict(k, data[t * n_series + k], 1 / spread);
        filter.advance(1 / spread);
        if (thread) continue;
        spreads[t] = spread;
        if (!squared) continue;
        double total = 0;
        for (int k = 0; k < n_series; k++) total += errors[k] * errors[k];
        results[t] = total;
    }
}

// One block smooths the series of one model, and sums its blocks into parts: forwards
// in the first `n_times` steps, then backwards. A sample's record is the gain, each
// part's row of the covariance, and each series' error over its variance.
extern "C" __global__ void __launch_bounds__(MOST_THREADS) split_series(ARGUMENTS) {
    OPEN_TASK;
    const int n_series = task.number(), n_parts = task.number();
    SharedFilter filter(task.model(n_blocks), n_series, work);
    const double *process_noise = task.doubles(), *data = task.doubles();
    const int* groups = task.integers();
    const Model& m = filter.m;
    const int n = m.n;
    const offset part_size = (offset)n_times * n_series;
    if (!from) filter.begin();
    for (int step = from; step < to && step < 2 * n_times; step++) {
        const offset t = step < n_times ? step : 2 * n_times - 1 - step;
        double* gain = filter.end + t * (n * (1 + n_parts) + n_series);
        double *rows = gain + n, *scaled = rows + n_parts * n;
        if (step < n_times) {
            const double precision = 1 / filter.observe(process_noise[t]);
            for (int j = thread; j < n; j += n_threads) {
                gain[j] = filter.link[j] * precision;
                for (int g = 0; g < n_parts; g++) rows[g * n + j] = 0;
                for (int b = 0; b < n_blocks; b++)
                    rows[groups[b] * n + j] += filter.cov[m.starts[b] * n + j];
            }
            for (int k = thread; k < n_series; k += n_threads) {
                Lane parts = {results + t * n_series + k, part_size};
                for (int g = 0; g < n_parts; g++) parts[g] = 0;
                for (int b = 0; b < n_blocks; b++)
                    parts[groups[b]] += filter.mean(k)[m.starts[b]];
                scaled[k] = filter.predict(k, data[t * n_series + k], precision);
                scaled[k] *= precision;
            }
            filter.advance(precision);
            continue;
        }
        for (int k = thread; k < n_series; k += n_threads) {
            Lane back = filter.mean(k), parts = {results + t * n_series + k, part_size};
            for (int i = 0; i < n && step == n_times; i++) back[i] = 0;
            step_back(m, back);
            double pull = scaled[k];
            for (int i = 0; i < n; i++) pull -= gain[i] * back[i];
            for (int b = 0; b < n_blocks; b++) back[m.starts[b]] += pull;
            for (int g = 0; g < n_parts; g++)
                for (int i = 0; i < n; i++) parts[g] += rows[g * n + i] * back[i];
        }
    }
}

// The particle smoother on a GPU. It takes the steps of particle_kernels.py and
// kalman_kernels.py, and draws the same random numbers. It includes no header, so
// NVRTC needs no CUDA toolkit. The launch code defines MOST_THREADS.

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

// One block filters one series, from its first sample to its last. Each particle has
// `work_size` doubles: two copies of (level, belief), scratch, and four numbers.
extern "C" __global__ void __launch_bounds__(MOST_THREADS) filter_series(
    const double* coefs, const int* starts, const double* inputs, const double* first,
    double white, int n_blocks, const double* scales, const double* data, int n_times,
    const double* process_noise, int count, int n_paths, double spread, double memory,
    wide seed, int first_series, int series_step, double* work, int work_size, double* history,
    int* parents, double* logliks, double* paths) {
    __shared__ double shared[MOST_THREADS];
    const offset block = blockIdx.x;
    const int thread = threadIdx.x, n_threads = blockDim.x;
    const int series = series_step * (first_series + blockIdx.x);  // of random numbers
    const Model m = {coefs, starts, inputs, first, white, scales[block],
                     starts[n_blocks], n_blocks};
    const offset kept = 1 + m.belief_size();
    double* now = work + block * work_size * count;
    double* next = now + kept * count;
    double* scratch = next + kept * count;
    double* weights = scratch + (offset)m.scratch_size() * count;
    double* misfits = weights + count;
    double* roots = misfits + count;
    double* reached = roots + count;
    data += block * n_times;
    history += block * n_times * count;
    parents += block * n_times * count;

    for (int p = thread; p < count; p += n_threads) {
        now[p] = 0;
        begin(m, {now + count + p, count});
        weights[p] = 1.0 / count;
    }
    double loglik = 0;
    for (int t = 0; t < n_times; t++) {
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

    cumulate(weights, reached, count, shared);
    const double start = uniform(0, series, DRAW, seed);
    for (int path = thread; path < n_paths; path += n_threads) {
        int p = search(reached, count, (path + start) / n_paths);
        for (offset t = n_times - 1; t >= 0; t--) {
            p = parents[t * count + p];
            paths[(block * n_paths + path) * n_times + t] = history[t * count + p];
        }
    }
    if (thread == 0) logliks[block] = loglik;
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

// One thread runs the Kalman smoother along one drawn path. Its work is a belief,
// scratch, and for each sample the gain, the signal's row, the error and the precision.
extern "C" __global__ void __launch_bounds__(MOST_THREADS) smooth_paths(
    const double* coefs, const int* starts, const double* inputs, const double* first,
    double white, int n_blocks, const double* scales, const double* data, int n_times,
    const double* paths, int n_paths, int n_jobs, double* work, double* means,
    double* variances) {
    const offset job = (offset)blockIdx.x * blockDim.x + threadIdx.x;
    if (job >= n_jobs) return;
    const Model m = {coefs, starts, inputs, first, white, scales[job / n_paths],
                     starts[n_blocks], n_blocks};
    const int n = m.n, signal = m.signal();
    const offset record_size = 2 * n + 2;
    Lane belief = {work + job, n_jobs}, cov = belief.from(n);
    Lane link = belief.from(m.belief_size()), records = link.from(m.scratch_size());
    data += job / n_paths * n_times;
    paths += job * n_times;
    means += job * n_times;
    variances += job * n_times;

    begin(m, belief);
    for (int t = 0; t < n_times; t++) {
        Lane record = records.from(t * record_size);
        cov[m.at(signal, signal)] += paths[t];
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
    for (int i = 0; i < m.belief_size(); i++) belief[i] = 0;
    for (int t = n_times - 1; t >= 0; t--) {
        Lane record = records.from(t * record_size), row = record.from(n);
        look_back(m, record, record[2 * n], record[2 * n + 1], back, info, link);
        double mean = means[t], left = row[signal];
        for (int i = 0; i < n; i++) {
            mean += row[i] * back[i];
            for (int j = 0; j < n; j++) left -= row[i] * info[i * n + j] * row[j];
        }
        means[t] = mean;
        variances[t] = left > 0 ? left : 0;
    }
}

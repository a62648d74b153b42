/* Where the entries of cells go. A block has W by W entries, for a pair of nodes. */

/* Number the pairs of nodes n ≤ o of each cell, list the distinct ones, and return how many those
   are. Each node has N chains of its pairs, which begin at `first`, all -1, and go on by `next`. */
EXPORT long number(long size, long N, const int *nodes, int *first, int *next, int *pairs, int *slots) {
  long count = 0;
  EACH(c, size) EACH(o, N) EACH(n, o + 1) {
    const int a = nodes[c * N + n], b = nodes[c * N + o];
    int *link = first + a * N + b % (int)N;
    while (*link >= 0 && pairs[2L * *link + 1] != b) link = next + *link;
    if (*link < 0) pairs[2 * count] = a, pairs[2 * count + 1] = b, next[count] = -1, *link = count++;
    *slots++ = *link;
  }
  return count;
}

/* Look up each entry and its mirror image in a sparse matrix whose own blocks have a width. `rows`
   and `columns` hold where each unknown is in that, or -1. Return the number that were found. */
EXPORT long find(long count, long W, const int *pairs, const int *rows, const int *columns, long width, const int *starts, const int *indices, long offset, int *targets) {
  long found = 0;
  EACH(p, count) EACH(mirror, 2) EACH(a, W) {
    const int row = rows[pairs[2 * p + mirror] * W + a], size = width;
    if (row < 0) continue;
    const int begin = starts[row / size], end = starts[row / size + 1];
    for (int b = 0, at = end; b < W; b++) {
      const int column = columns[pairs[2 * p + 1 - mirror] * W + b], wanted = column / size;
      if (column < 0 || begin == end) continue;
      if (at + 1 < end && indices[at + 1] == wanted) at++;
      if (at == end || indices[at] != wanted) {
        at = begin;
        for (int left = end - begin; left > 1; left -= left / 2) at += (indices[at + left / 2] <= wanted) * (left / 2);
        if (indices[at] != wanted) continue;
      }
      const long entry = mirror ? b * W + a : a * W + b;
      targets[2 * (p * W * W + entry) + mirror] = offset + (at * size + column % size) * size + row % size;
      found++;
    }
  }
  return found;
}

/* Add each entry at its two targets, which count through some arrays that end at `ends`. */
EXPORT void add(long count, const double *entries, const int *targets, const long *ends, const size_t *arrays) {
  EACH(e, 2 * count) {
    long at = targets[e], which = 0;
    if (at < 0) continue;
    while (at >= ends[which]) which++;
    ((double *)arrays[which])[at - (which ? ends[which - 1] : 0)] += entries[e / 2];
  }
}

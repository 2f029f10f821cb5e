//! Finding a cycle among dependencies.

pub(crate) struct Graph {
    /// For each vertex, those that must come before it, and why.
    before: Vec<Vec<(usize, &'static str)>>,
}

impl Graph {
    pub fn new(vertices: usize) -> Self {
        Self { before: vec![Vec::new(); vertices] }
    }

    pub fn order(&mut self, first: usize, then: usize, why: &'static str) {
        if first != then {
            self.before[then].push((first, why));
        }
    }

    /// A short cycle: each vertex with the reason that it comes before the next.
    pub fn cycle(&self) -> Option<Vec<(usize, &'static str)>> {
        self.shortest_cycle_through(self.vertex_on_a_cycle()?)
    }

    /// Peels off vertices that nothing comes after. Whatever is left leads, forwards, into a cycle.
    fn vertex_on_a_cycle(&self) -> Option<usize> {
        let mut followers = vec![0usize; self.before.len()];
        self.before.iter().flatten().for_each(|&(first, _)| followers[first] += 1);
        let mut last: Vec<usize> = (0..followers.len()).filter(|&vertex| followers[vertex] == 0).collect();
        while let Some(vertex) = last.pop() {
            for &(first, _) in &self.before[vertex] {
                followers[first] -= 1;
                last.extend((followers[first] == 0).then_some(first));
            }
        }
        let mut next = vec![None; followers.len()];
        for then in (0..followers.len()).filter(|&vertex| followers[vertex] > 0) {
            self.before[then].iter().for_each(|&(first, _)| next[first] = Some(then));
        }
        let start = followers.iter().position(|&count| count > 0);
        std::iter::successors(start, |&vertex| next[vertex]).nth(followers.len())
    }

    fn shortest_cycle_through(&self, start: usize) -> Option<Vec<(usize, &'static str)>> {
        let mut towards_start = vec![None; self.before.len()];
        let mut queue = std::collections::VecDeque::from([start]);
        while towards_start[start].is_none() {
            let then = queue.pop_front()?;
            for &(first, why) in &self.before[then] {
                if towards_start[first].is_none() {
                    towards_start[first] = Some((then, why));
                    queue.push_back(first);
                }
            }
        }
        let walk = std::iter::successors(Some(start), |&vertex| {
            Some(towards_start[vertex]?.0).filter(|&next| next != start)
        });
        walk.map(|vertex| Some((vertex, towards_start[vertex]?.1))).collect()
    }
}

"""The paper's experiments, one in each module. They use the public interface only."""

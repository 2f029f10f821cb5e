<?xml version="1.0" encoding="UTF-8"?>
<!-- Only names the jars that Check.java runs with. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>dev.dunlin</groupId>
  <artifactId>jdbc-check</artifactId>
  <version>0</version>
  <dependencies>
    <dependency><groupId>org.postgresql</groupId><artifactId>postgresql</artifactId><version>42.7.15</version></dependency>
    <dependency><groupId>com.zaxxer</groupId><artifactId>HikariCP</artifactId><version>7.1.0</version></dependency>
  </dependencies>
</project>

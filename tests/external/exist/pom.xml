<!-- It builds nothing. Maven reads it to fetch eXist-db and all that it needs. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>minview.tests</groupId>
  <artifactId>exist-db-jars</artifactId>
  <version>0</version>
  <packaging>pom</packaging>
  <dependencies>
    <dependency>
      <groupId>org.exist-db</groupId>
      <artifactId>exist-core</artifactId>
      <version>6.3.0</version>
    </dependency>
  </dependencies>
</project>
